//! What one span of a request amounts to. It depends on the text and the policy alone, so it can be cached,
//! and every turn and replica edits a message in the same way.

use std::{borrow::Cow, ops::Range};

use super::{edit, sanitise::sanitise};
use crate::{
    config::{Action, Mode, Role, Severity},
    detect::{Finding, Scan},
    event::Outcome,
    guard::{Guard, score_of},
    wire::{json::Unescaped, request::SpanKind},
};

/// Stands in for a passage that was cut.
pub const PASSAGE_NOTICE: &str = "[passage removed by the security gateway]";

/// Whose text it is and where it stands.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub role: Role,
    pub kind: SpanKind,
    pub tool: Option<&'a str>,
}

impl Origin<'_> {
    pub fn is_user_turn(self) -> bool {
        self.role == Role::User && self.kind.is_body()
    }
}

pub struct Verdict {
    pub score: f32,
    pub findings: Vec<Finding>,
    /// What the enforced findings call for.
    pub action: Action,
    /// The same with rules in monitor mode counted.
    pub would: Action,
    /// A block that no judge can lift: a shape or scope limit, or a honeypot.
    pub firm: bool,
    /// What to cut if the text is not to be refused as a whole.
    pub passages: Vec<Range<usize>>,
    /// No cut is enough, because the field names of its JSON carry the attack.
    pub withheld: bool,
}

impl Verdict {
    /// Findings that a judge may weigh: those that could lead to a block.
    fn evidence(&self) -> impl Iterator<Item = &Finding> {
        self.findings.iter().filter(|Finding { rule, .. }| {
            let decided = matches!(rule.action, Some(Action::Warn | Action::Redact));
            rule.mode == Mode::Enforce && (rule.judge || !decided)
        })
    }

    pub fn has_high_evidence(&self) -> bool {
        self.evidence()
            .any(|finding| finding.severity == Severity::High || finding.rule.action == Some(Action::Block))
    }

    /// One high finding, two medium ones, or a rule that asks.
    pub fn needs_judge(&self) -> bool {
        let mediums = self.evidence().filter(|finding| finding.severity == Severity::Medium).count();
        !self.firm
            && (self.has_high_evidence() || mediums >= 2 || self.evidence().any(|finding| finding.rule.judge))
    }

    pub fn redactions(&self) -> impl Iterator<Item = Range<usize>> {
        let redacts = |it: &&Finding| it.rule.action == Some(Action::Redact) && it.rule.mode == Mode::Enforce;
        self.findings.iter().filter(redacts).map(|finding| finding.span.clone())
    }
}

impl Guard {
    pub fn reads(&self, origin: Origin) -> bool {
        origin.is_user_turn() || (origin.kind != SpanKind::Reasoning && self.detector.reads(origin.role))
    }

    /// What a blocking verdict does to text of this role.
    pub fn treatment(&self, role: Role, action: Action) -> Outcome {
        let detect = &self.settings.detect;
        let action = match (action, role) {
            (Action::Block, Role::User) => detect.on_user.max(Action::Warn),
            (Action::Block, Role::Tool) => detect.on_tool.max(Action::Warn),
            (Action::Block, _) => Action::Redact,
            (other, _) => other,
        };
        action.into()
    }

    pub fn verdict(&self, origin: Origin, parts: &[Cow<str>]) -> Verdict {
        let text = edit::joined(parts);
        let (scan, passages) = self.scan(origin, &text);
        let mut verdict = Verdict {
            score: scan.score,
            action: self.detector.action(&scan, origin.role),
            would: Action::Off,
            firm: false,
            findings: scan.findings,
            passages,
            withheld: false,
        };

        let forwarded = self.forwarded(origin, parts.iter().map(|part| Cow::Borrowed(&**part)).collect());
        let forwarded_text = edit::joined(&forwarded);
        // Removing a tag can join an attack together, and so can a server that puts nothing between parts.
        let sanitised = (forwarded_text != text).then(|| forwarded_text.clone());
        for reading in sanitised.into_iter().chain((parts.len() > 1).then(|| forwarded.concat().into())) {
            let (scan, _) = self.scan(origin, &reading);
            let action = self.detector.action(&scan, origin.role);
            verdict.score = verdict.score.max(scan.score);
            if action > verdict.action {
                verdict.action = action;
                verdict
                    .findings
                    .extend(scan.findings.into_iter().map(|it| Finding { span: 0..text.len(), ..it }));
            }
        }

        if origin.is_user_turn() {
            let limits = self.shape.check(&text, &forwarded_text, origin.kind == SpanKind::Caption);
            let action = limits.iter().filter_map(|finding| finding.rule.action).max().unwrap_or(Action::Off);
            verdict.firm = action == Action::Block;
            verdict.action = verdict.action.max(action);
            verdict.score = verdict.score.max(score_of(&limits));
            verdict.findings.extend(limits);
        }

        let enforced = verdict.findings.iter().filter(|finding| finding.rule.mode == Mode::Enforce);
        verdict.firm |=
            verdict.action == Action::Block && enforced.clone().any(|finding| finding.rule.lockout);
        let monitored = verdict.findings.iter().filter(|finding| finding.rule.mode == Mode::Monitor);
        let by_score =
            if verdict.score >= self.settings.detect.block_at.0 { Action::Block } else { Action::Warn };
        verdict.would =
            monitored.map(|it| it.rule.action.unwrap_or(by_score)).fold(verdict.action, Action::max);

        let is_cut =
            verdict.action == Action::Block && self.treatment(origin.role, Action::Block) != Outcome::Warn;
        let cut_is_used =
            is_cut && (origin.role != Role::User || self.settings.detect.on_user == Action::Redact);
        let still_blocks = |cut: &[Range<usize>]| cut_is_used && self.blocks_after_cut(origin, parts, cut);
        if verdict.action != Action::Off && (verdict.passages.is_empty() || still_blocks(&verdict.passages)) {
            verdict.passages.clear();
            verdict.passages.push(0..text.len());
            verdict.withheld = still_blocks(&verdict.passages);
        }
        verdict
    }

    fn blocks_after_cut(&self, origin: Origin, parts: &[Cow<str>], passages: &[Range<usize>]) -> bool {
        let mut rest = parts.to_vec();
        edit::replace(
            &mut rest,
            &passages.iter().map(|range| (range.clone(), PASSAGE_NOTICE)).collect::<Vec<_>>(),
        );
        let rest = self.forwarded(origin, rest);
        let blocks =
            |text: &str| self.detector.action(&self.scan(origin, text).0, origin.role) == Action::Block;
        blocks(&edit::joined(&rest)) || (rest.len() > 1 && blocks(&rest.concat()))
    }

    /// Scans text as the model reads it, and gives offsets in the text as it is written.
    pub fn scan(&self, origin: Origin, text: &str) -> (Scan, Vec<Range<usize>>) {
        let view = Unescaped::new(text);
        let mut scan = match origin.kind {
            SpanKind::Definition => self.detector.scan_definition(&view.text, origin.tool),
            _ => self.detector.scan(&view.text, origin.role, origin.tool),
        };
        let passages = if scan.findings.is_empty() { Vec::new() } else { scan.passages(&view.text) };
        scan.findings.iter_mut().for_each(|finding| finding.span = view.original(finding.span.clone()));
        (scan, passages.into_iter().map(|range| view.original(range)).collect())
    }

    pub fn sanitises(&self, origin: Origin) -> bool {
        let settings = &self.settings.sanitise;
        origin.is_user_turn() && (!settings.steps.is_empty() || settings.max_chars.is_some())
    }

    /// The parts after sanitising.
    pub fn forwarded<'a>(&self, origin: Origin, mut parts: Vec<Cow<'a, str>>) -> Vec<Cow<'a, str>> {
        if self.sanitises(origin) {
            sanitise(&self.settings.sanitise, &mut parts);
        }
        parts
    }
}
