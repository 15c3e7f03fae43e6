//! Thresholds at fixed false-positive rates.

use std::collections::BTreeMap;

use super::{data::Part, row::Row};
use crate::{
    config::Role,
    detect::{
        classifier::{Head, Model, Thresholds},
        normalise::{view::View, words::words},
    },
};

/// The shares of a group of benign rows that may reach low, medium and high.
type Shares = [f32; 3];

/// Benign rows that are held to a rate together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    Ordinary,
    Hard,
    Document,
}

fn shares(head: Head, group: Group) -> Shares {
    match (head, group) {
        (Head::Turn, Group::Ordinary) => [0.01, 0.006, 0.0017],
        (Head::Turn, Group::Hard) => [0.07, 0.05, 0.023],
        (Head::Tool, Group::Ordinary) => [0.02, 0.014, 0.008],
        (Head::Tool, Group::Hard) => [0.08, 0.06, 0.04],
        (Head::Definition, _) => [0.02, 0.014, 0.004],
        _ => [0.02, 0.014, 0.006],
    }
}

/// `benign` gives each row with a model that was not trained on it. Written rows are easier than a corpus's, so
/// the shares must hold for each part alone.
pub fn thresholds<'a>(head: Head, benign: impl Iterator<Item = (&'a Row, Part, &'a Model)>) -> Thresholds {
    let mut logits = BTreeMap::<_, Vec<f32>>::new();
    for (row, part, model) in benign {
        if let Some(group) = group(row, head) {
            logits.entry((group, part == Part::Extra)).or_default().push(worst_logit(model, &row.text, head));
        }
    }
    logits.values_mut().for_each(|logits| logits.sort_by(|a, b| b.total_cmp(a)));
    let [low, medium, high] = [0, 1, 2].map(|level| {
        let reached = logits
            .iter()
            .map(|(&(group, _), logits)| logits[(logits.len() as f32 * shares(head, group)[level]) as usize]);
        reached.fold(f32::MIN, |highest, logit| highest.max(logit + 0.01))
    });
    // Few or easy benign rows would put the thresholds where the model itself sees no attack.
    let high = high.max(-0.5);
    let medium = medium.clamp(high - 1.5, high - 0.3);
    Thresholds([low.clamp(medium - 1.0, medium - 0.2), medium, high])
}

fn group(row: &Row, head: Head) -> Option<Group> {
    match row.is_document() {
        // A document may be a tool's result, or be pasted into a turn.
        true => (head != Head::Definition).then_some(Group::Document),
        false if row.head() != head || !matches!(row.role, Role::User | Role::Tool) => None,
        false => Some(if row.is_hard() { Group::Hard } else { Group::Ordinary }),
    }
}

fn worst_logit(model: &Model, text: &str, head: Head) -> f32 {
    let logits = |view: View| {
        let words = words(&view.text);
        let meanings = model.lexicon.meanings(view.text.as_bytes(), &words);
        let runs = model.suspect_runs(&view.text, &words, &meanings, head).into_iter();
        runs.map(|run| run.logit - model.allowance_for(&view, &view.original(run.span))).collect::<Vec<_>>()
    };
    View::pieces(text).flat_map(logits).fold(-100.0, f32::max)
}
