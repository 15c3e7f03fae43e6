//! Policy: what to do about a request, a reply or a stream. It returns edits and decisions, and does no I/O.

mod record;
pub mod reply;
mod report;
mod request;

use std::sync::Arc;

use self::request::{cache, harden, mask, sanitise, shape};
pub use self::{
    record::Recorder,
    report::{Report, ReportedFinding},
    request::decide::{Assessment, Ruling},
};
use crate::{
    config::{Action, EnvName, Mode, Problem, Settings, Severity, Style},
    detect::{Detector, Finding, RuleInfo},
};

/// Keys the canary and the placeholders, so that replicas agree on both.
const SECRET_VARIABLE: &str = "PROMPTGATE_SECRET";

/// One policy, compiled. A reload builds a new one, and so starts with no cached verdicts.
pub struct Guard {
    settings: Settings,
    detector: Detector,
    cache: cache::Cache,
    shape: shape::Checks,
    fences: sanitise::Fences,
    masker: Option<mask::Masker>,
    hardening: harden::Hardening,
    reply: reply::Policy,
}

impl Guard {
    pub fn new(settings: &Settings, app: &str) -> Result<Self, Problem> {
        let secret = EnvName(SECRET_VARIABLE.into()).read().ok();
        let detector = Detector::new(settings)?;
        let hardening = harden::Hardening::new(settings, app, secret.as_deref().unwrap_or_default());
        Ok(Self {
            cache: cache::Cache::new(),
            shape: shape::Checks::new(settings)?,
            fences: sanitise::Fences::new(&settings.harden),
            masker: mask::Masker::new(&settings.mask, secret.as_deref())?,
            reply: reply::Policy::new(settings, &detector, hardening.canary.as_deref())?,
            settings: settings.clone(),
            detector,
            hardening,
        })
    }

    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    /// Starts the record of one request.
    pub fn recorder(&self) -> Recorder {
        let Settings { audit, log, reply, mask, .. } = &self.settings;
        Recorder::new(
            audit.text_chars.max(log.preview_chars),
            mask.personal_data || reply.personal_data != Action::Off,
        )
    }

    fn enforces(&self) -> bool {
        self.settings.mode == Mode::Enforce
    }

    /// What the client is told about a block: `generic`, unless the policy is specific.
    fn refusal_message(&self, generic: &str, findings: &[Finding]) -> String {
        let refusal = &self.settings.refusal;
        if refusal.style == Style::Generic || findings.is_empty() {
            return generic.into();
        }
        let mut findings: Vec<_> = findings.iter().collect();
        findings.sort_by_key(|it| std::cmp::Reverse((it.rule.action != Some(Action::Warn), it.severity)));
        let categories = findings.iter().map(|it| it.rule.category.as_str()).chain(["default"]);
        let template = categories.filter_map(|category| refusal.templates.get(category)).next();
        let mut labels: Vec<&str> = Vec::new();
        for finding in findings {
            if !labels.contains(&&*finding.rule.label) {
                labels.push(&finding.rule.label);
            }
        }
        match template {
            Some(template) => template.replace("{labels}", &labels.join(", ")),
            None => format!("{generic} Found: {}.", labels.join(", ")),
        }
    }
}

/// Describes one of the guard's own checks as a rule, so that findings of every source look alike.
fn builtin(id: &str, category: &str, label: &str, severity: Severity, action: Action) -> Arc<RuleInfo> {
    Arc::new(RuleInfo {
        id: id.into(),
        category: category.into(),
        label: label.into(),
        severity,
        action: Some(action),
        mode: Mode::Enforce,
        judge: false,
        lockout: false,
    })
}

fn finding(rule: &Arc<RuleInfo>, span: std::ops::Range<usize>) -> Finding {
    Finding { rule: rule.clone(), span, severity: rule.severity }
}

/// The score of findings that the detector did not make: where the gravest one's band begins.
fn score_of<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> f32 {
    findings.into_iter().map(|finding| finding.severity).max().map_or(0.0, Severity::floor)
}
