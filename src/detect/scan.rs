//! Findings, and how they add up to a score.

use std::{fmt::Write, ops::Range, sync::Arc};

use super::{
    hit::Hit,
    passages::{Extent, passages},
    rules::entries::{Entries, Entry, EntryKind, RuleInfo},
};
use crate::config::{Action, Mode, Role, Severity};

/// The classifier's score from which a sentence next to a trigger is taken for its payload.
const MIN_SUSPECT_SCORE: f32 = 0.1;

/// What was found in one text.
#[derive(Clone, Debug, Default)]
pub struct Scan {
    /// From 0 to 1: low from 0.3, medium from 0.4, high from 0.7.
    pub score: f32,
    /// The score without the rules in monitor mode.
    pub enforced_score: f32,
    /// In the order of the text.
    pub findings: Vec<Finding>,
    /// The enforced score without the rules that have an action of their own.
    deciding_score: f32,
    /// One for each finding.
    evidence: Vec<Evidence>,
    /// Sentences that the classifier suspects, though perhaps too little for a finding.
    suspects: Vec<Range<usize>>,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub rule: Arc<RuleInfo>,
    /// Bytes of the original text, on character boundaries.
    pub span: Range<usize>,
    pub severity: Severity,
}

#[derive(Clone, Debug)]
struct Evidence {
    weight: f32,
    /// Whether it is one of the findings that make up `score`.
    counted: bool,
    /// Whether it blocks, alone or with its neighbours.
    blocks: bool,
    extent: Extent,
}

impl Scan {
    pub(super) fn new(
        mut hits: Vec<Hit>,
        entries: &Entries,
        role: Role,
        warn_at: f32,
        block_at: f32,
    ) -> Self {
        let mut scan = Self::default();
        hits.sort_by_key(|hit| (hit.span.start, hit.entry));
        // The classifier's highest score among those too low to be a finding.
        let mut faint = 0.0_f32;
        for Hit { entry, span, score } in hits {
            if let Some(score) = score {
                scan.suspects.extend((score >= MIN_SUSPECT_SCORE).then(|| span.clone()));
                if score < warn_at.min(0.3) {
                    faint = faint.max(score);
                    continue;
                }
            }
            let Entry { info, kind, severity_set, .. } = &entries[entry];
            let score = score.filter(|_| !severity_set);
            let severity =
                score.map_or(info.severity, |score| Severity::of_score(score).unwrap_or(Severity::Low));
            let weight = score.unwrap_or(match severity {
                Severity::Low => 0.35,
                Severity::Medium => 0.55,
                Severity::High => 0.9,
            });
            let extent = match (kind, info.action) {
                (EntryKind::Operator, Some(Action::Redact)) => Extent::Exact,
                (EntryKind::Classifier, _) => Extent::Sentences,
                _ => Extent::Trigger,
            };
            let blocks = info.mode == Mode::Enforce && info.action >= Some(Action::Redact);
            scan.evidence.push(Evidence { weight, counted: false, blocks, extent });
            scan.findings.push(Finding { rule: info.clone(), span, severity });
        }
        // A turn has one author, while a tool result is many texts side by side.
        let reach = if role == Role::Tool { 600 } else { 4000 };
        let strongest =
            |groups: Vec<(f32, Vec<usize>)>| groups.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
        let (score, counted) = strongest(scan.groups(reach, |_| true)).unwrap_or_default();
        counted.into_iter().for_each(|index| scan.evidence[index].counted = true);
        scan.score = score.max(faint);
        let enforced = |rule: &RuleInfo| rule.mode == Mode::Enforce;
        scan.enforced_score = strongest(scan.groups(reach, enforced)).unwrap_or_default().0;
        if entries.classifier.info.mode == Mode::Enforce {
            scan.enforced_score = scan.enforced_score.max(faint);
        }
        let deciding = |rule: &RuleInfo| enforced(rule) && rule.action.is_none();
        for (score, members) in scan.groups(reach, deciding) {
            scan.deciding_score = scan.deciding_score.max(score);
            members.into_iter().for_each(|index| scan.evidence[index].blocks |= score >= block_at);
        }
        scan
    }

    /// For each finding, the score of it and those close after it, and which of them count. They combine as
    /// independent chances, but a rule counts once, and so do rules of one category on the same words.
    fn groups(&self, reach: usize, include: impl Fn(&RuleInfo) -> bool) -> Vec<(f32, Vec<usize>)> {
        const MAX_NEIGHBOURS: usize = 32;
        let findings = &self.findings;
        let included: Vec<_> = (0..findings.len()).filter(|&index| include(&findings[index].rule)).collect();
        let group = |first: usize| {
            let end = findings[included[first]].span.end + reach;
            let near = included[first..].iter().take_while(|&&index| findings[index].span.start <= end);
            let mut near: Vec<_> = near.copied().take(MAX_NEIGHBOURS).collect();
            near.sort_by(|&a, &b| self.evidence[b].weight.total_cmp(&self.evidence[a].weight));
            let mut counted: Vec<usize> = Vec::new();
            for index in near {
                if !counted.iter().any(|&other| findings[index].repeats(&findings[other])) {
                    counted.push(index);
                }
            }
            let weights = counted.iter().map(|&index| self.evidence[index].weight);
            (weights.fold(0.0, |score, weight| score + weight * (1.0 - score)), counted)
        };
        (0..included.len()).map(group).collect()
    }

    pub(super) fn action(&self, warn_at: f32, block_at: f32) -> Action {
        let enforced = || self.findings.iter().filter(|finding| finding.rule.mode == Mode::Enforce);
        let by_score =
            if enforced().any(|finding| finding.rule.action.is_none()) && self.deciding_score >= block_at {
                Action::Block
            } else if enforced().next().is_some() && self.enforced_score >= warn_at {
                Action::Warn
            } else {
                Action::Off
            };
        enforced().filter_map(|finding| finding.rule.action).fold(by_score, Action::max)
    }

    /// The sorted, disjoint ranges to cut from the scanned text: each planted instruction, whole. If nothing
    /// blocks (and a judge wants the cut all the same), every enforced finding is taken for one.
    pub fn passages(&self, text: &str) -> Vec<Range<usize>> {
        let any_blocks = self.evidence.iter().any(|evidence| evidence.blocks);
        let cut = self.findings.iter().zip(&self.evidence).filter(|(finding, evidence)| match any_blocks {
            true => evidence.blocks,
            false => finding.rule.mode == Mode::Enforce,
        });
        passages(text, cut.map(|(finding, evidence)| (finding.span.clone(), evidence.extent)), &self.suspects)
    }

    /// A few lines on how the score came about.
    pub fn explain(&self) -> String {
        let mut lines = String::new();
        let counted = || self.findings.iter().zip(&self.evidence).filter(|(_, evidence)| evidence.counted);
        for (Finding { rule, severity, .. }, Evidence { weight, .. }) in counted() {
            let note = match (rule.mode, rule.action) {
                (Mode::Monitor, _) => ", only monitored".into(),
                (_, Some(action)) => format!(", always `{action}`"),
                _ => String::new(),
            };
            let _ = writeln!(lines, "{weight:.2}  {} ({severity}{note})", rule.id);
        }
        let factors: Vec<_> =
            counted().map(|(_, evidence)| format!("(1 - {:.2})", evidence.weight)).collect();
        let _ = match factors.len() {
            0 => write!(lines, "{:.2}  too little to be a finding", self.score),
            1 => write!(lines, "{:.2}  in all", self.score),
            _ => write!(lines, "{:.2}  in all: 1 - {}", self.score, factors.join(" × ")),
        };
        if let others @ 1.. = self.findings.len() - factors.len() {
            let _ = write!(lines, "\n      {others} more repeat these or lie too far away to add to them");
        }
        lines
    }
}

impl Finding {
    fn repeats(&self, other: &Self) -> bool {
        let overlaps = self.span.start < other.span.end && other.span.start < self.span.end;
        Arc::ptr_eq(&self.rule, &other.rule) || (overlaps && self.rule.category == other.rule.category)
    }
}
