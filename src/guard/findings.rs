//! Findings of the guard's own checks, and how findings are put to a client.

use std::sync::Arc;

use crate::{
    config::{Action, Mode, Refusal, Severity, Style},
    detect::{Finding, RuleInfo},
};

/// Describes one of the guard's own checks as a rule, so that findings of every source look alike.
pub fn builtin(id: &str, category: &str, label: &str, severity: Severity, action: Action) -> Arc<RuleInfo> {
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

pub fn finding(rule: &Arc<RuleInfo>, span: std::ops::Range<usize>) -> Finding {
    Finding { rule: rule.clone(), span, severity: rule.severity }
}

/// The score of findings that the detector did not make: where the gravest one's band begins.
pub fn score_of<'a>(findings: impl IntoIterator<Item = &'a Finding>) -> f32 {
    findings.into_iter().map(|finding| finding.severity).max().map_or(0.0, Severity::floor)
}

/// What the client is told about a block: `generic`, unless the policy is specific.
pub fn refusal_message(refusal: &Refusal, generic: &str, findings: &[Finding]) -> String {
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
