//! One policy under one profile, compiled.

use std::sync::Arc;

use super::{
    actions::policy::Policy as ActionPolicy,
    findings,
    record::Recorder,
    reply::policy::Policy as ReplyPolicy,
    request::{
        cache::Cache,
        documents::Markers,
        harden::Hardening,
        known_tools::KnownTools,
        mask::{Masker, SECRET_VARIABLE},
        sanitise::Fences,
        shape,
    },
};
use crate::{
    config::{Action, EnvName, GovernedKey, Mode, Problem, ProfileChoice, Settings},
    detect::{Detector, Finding},
    event::Profile,
};

/// A reload builds a new one, and so starts with no cached verdicts.
pub struct Guard {
    /// As the profile leaves them.
    pub(super) settings: Settings,
    pub(super) profile: Profile,
    pub(super) detector: Arc<Detector>,
    pub(super) cache: Cache,
    pub(super) known_tools: KnownTools,
    pub(super) documents: Markers,
    pub(super) shape: shape::Checks,
    pub(super) fences: Fences,
    pub(super) masker: Option<Masker>,
    pub(super) hardening: Hardening,
    pub(super) reply: ReplyPolicy,
    pub(super) actions: ActionPolicy,
    app: String,
    secret: Option<String>,
}

impl Guard {
    /// Under the profile that the settings name, which for `auto` is `chat`. It reads `PROMPTGATE_SECRET`.
    pub fn new(settings: &Settings, app: &str) -> Result<Self, Problem> {
        let profile = if settings.profile == ProfileChoice::Coding { Profile::Coding } else { Profile::Chat };
        let secret = EnvName(SECRET_VARIABLE.into()).read().ok();
        Self::build(settings.clone(), profile, Arc::new(Detector::new(settings)?), app.into(), secret)
    }

    /// The same policy for a coding agent.
    pub fn for_coding(&self) -> Result<Self, Problem> {
        Self::build(
            self.settings.clone(),
            Profile::Coding,
            self.detector.clone(),
            self.app.clone(),
            self.secret.clone(),
        )
    }

    fn build(
        mut settings: Settings,
        profile: Profile,
        detector: Arc<Detector>,
        app: String,
        secret: Option<String>,
    ) -> Result<Self, Problem> {
        // Some agents edit files through the answer's text, where a redaction would end up in a file.
        let reply = &mut settings.reply;
        for (key, action) in
            [(GovernedKey::Secrets, &mut reply.secrets), (GovernedKey::Exfiltration, &mut reply.exfiltration)]
        {
            if profile == Profile::Coding && !settings.explicit.has(key) {
                *action = Action::Warn;
            }
        }
        let hardening = Hardening::new(&settings, &app, secret.as_deref().unwrap_or_default());
        Ok(Self {
            cache: Cache::new(),
            known_tools: KnownTools::new(),
            documents: Markers::new(&settings, profile)?,
            shape: shape::Checks::new(&settings)?,
            fences: Fences::new(&settings.harden),
            masker: Masker::new(&settings.mask, secret.as_deref())?,
            reply: ReplyPolicy::new(&settings, &detector, hardening.canary.as_deref())?,
            actions: ActionPolicy::new(&settings, secret.as_deref())?,
            settings,
            profile,
            detector,
            hardening,
            app,
            secret,
        })
    }

    pub fn detector(&self) -> &Detector {
        &self.detector
    }

    /// Runs the examples of every rule, on text and on calls. Returns their number and the failures.
    pub fn check_examples(&self) -> (usize, Vec<Problem>) {
        let ((on_text, mut problems), (on_calls, more)) =
            (self.detector.check_examples(), self.actions.check_examples());
        problems.extend(more);
        (on_text + on_calls, problems)
    }

    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// Starts the record of one request.
    pub fn recorder(&self) -> Recorder {
        let Settings { audit, log, reply, mask, .. } = &self.settings;
        Recorder::new(
            audit.text_chars.max(log.preview_chars),
            mask.personal_data || reply.personal_data != Action::Off,
            self.reply.listed.clone(),
        )
    }

    /// Hides from an outside model what is masked from the provider, keeping offsets true.
    pub fn hide_masked(&self, text: &mut String) {
        self.masker.iter().for_each(|masker| masker.star_out(text));
    }

    /// Whether text is edited even if nothing is found in it.
    pub fn edits_clean_text(&self) -> bool {
        let Settings { sanitise, harden, .. } = &self.settings;
        self.masker.is_some()
            || *sanitise != Default::default()
            || harden.fence_user.is_some()
            || harden.fence_tool.is_some()
    }

    pub(super) fn enforces(&self) -> bool {
        self.settings.mode == Mode::Enforce
    }

    /// Whether the `coding` profile decides what `key` would.
    pub(super) fn profile_governs(&self, key: GovernedKey) -> bool {
        self.profile == Profile::Coding && !self.settings.explicit.has(key)
    }

    pub(super) fn refusal_message(&self, generic: &str, findings: &[Finding]) -> String {
        findings::refusal_message(&self.settings.refusal, generic, findings)
    }
}
