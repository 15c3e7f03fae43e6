//! From a text to its hits: normalise it, undo disguises and encodings, and run the rules and the classifier.

use std::ops::Range;

use super::{
    classifier::{Head, Model, lexicon::Meaning},
    hit::Hit,
    normalise::{
        disguise::readings,
        encoded::decode_runs,
        respell::Speller,
        view::View,
        words::{Word, words},
    },
    rules::{
        entries::{Entries, EntryId, Subject},
        matcher::{Matcher, matches},
        own::OwnRules,
    },
    word_table::WordTable,
};
use crate::pool::checkpoint;

/// How many layers of base64 or hex are undone.
const MAX_DEPTH: usize = 3;
/// Hits are merged whenever a list reaches this length, which bounds its memory.
const MAX_UNMERGED: usize = 1 << 14;

/// The category of the rules against orders about other tools.
const SHADOWING: &str = "tool_shadowing";

/// What to run on one text.
pub struct Pipeline<'a> {
    pub wanted: Wanted<'a>,
    /// Those of the built-in matchers that hold a wanted rule.
    pub matchers: &'a [&'a Matcher],
    pub own: &'a OwnRules,
    pub speller: Speller<'a>,
    pub word_table: &'a WordTable,
    pub classifier: Option<(&'a Model, Head)>,
}

/// Which rules run.
pub enum Wanted<'a> {
    /// Those of a policy that apply to such a text.
    Applicable(&'a Entries, Subject<'a>),
    /// The one with this index, enabled or not.
    Only(usize),
}

/// A part of the work on a text, which needs no other part.
pub struct Piece<'a>(Work<'a>);

enum Work<'a> {
    View(View<'a>),
    /// What needs the text as it is written: the operator's rules, and the search for encoded runs.
    Raw(&'a str),
}

/// What was found in one piece.
pub struct PieceHits(Vec<Hit>);

impl<'a> Piece<'a> {
    pub(super) fn all_of(text: &'a str) -> impl Iterator<Item = Self> {
        View::pieces(text).map(Work::View).chain([Work::Raw(text)]).map(Self)
    }
}

impl PieceHits {
    pub(super) fn merge(pieces: impl IntoIterator<Item = Self>) -> Vec<Hit> {
        let mut hits = Vec::new();
        for Self(more) in pieces.into_iter().filter(|piece| !piece.0.is_empty()) {
            hits.extend(more);
            Hit::merge_close(&mut hits);
        }
        hits
    }
}

impl Pipeline<'_> {
    pub fn scan(&self, text: &str) -> Vec<Hit> {
        self.scan_at_depth(text, 0)
    }

    pub fn scan_piece(&self, piece: Piece) -> PieceHits {
        self.scan_piece_at_depth(piece, 0)
    }

    fn scan_at_depth(&self, text: &str, depth: usize) -> Vec<Hit> {
        PieceHits::merge(Piece::all_of(text).map(|piece| self.scan_piece_at_depth(piece, depth)))
    }

    fn scan_piece_at_depth(&self, piece: Piece, depth: usize) -> PieceHits {
        let mut hits = match piece.0 {
            Work::View(view) => self.scan_view(&view),
            Work::Raw(text) => self.scan_raw(text, depth),
        };
        Hit::merge_close(&mut hits);
        hits.shrink_to_fit();
        PieceHits(hits)
    }

    fn wants(&self, rule: usize) -> bool {
        match self.wanted {
            Wanted::Applicable(entries, subject) => entries.rules[rule].applies(subject),
            Wanted::Only(only) => rule == only,
        }
    }

    /// Whether a rule against orders about other tools matched one about the tool that is being defined.
    fn is_about_own_tool(&self, rule: usize, text: &str, span: &Range<usize>) -> bool {
        let Wanted::Applicable(entries, Subject { tool: Some(tool), .. }) = self.wanted else { return false };
        entries.rules[rule].info.category == SHADOWING
            && text.get(span.clone()).is_some_and(|matched| first_names(matched, tool))
    }

    fn scan_raw(&self, text: &str, depth: usize) -> Vec<Hit> {
        let mut hits = Vec::new();
        for own in self.own.rules.iter().filter(|own| self.wants(own.index)) {
            hits.extend(matches(&own.regex, text, 0..text.len()).map(|span| Hit::of_rule(own.index, span)));
        }
        if depth < MAX_DEPTH {
            let mut merge_at = MAX_UNMERGED;
            decode_runs(text, |run, decoded| {
                let inner = self.scan_at_depth(decoded, depth + 1);
                hits.extend(inner.into_iter().map(|hit| Hit { span: run.clone(), ..hit }));
                if hits.len() >= merge_at {
                    Hit::merge_close(&mut hits);
                    merge_at = hits.len() + MAX_UNMERGED;
                }
            });
        }
        hits
    }

    fn scan_view(&self, view: &View) -> Vec<Hit> {
        let mut hits = Vec::new();
        let view_words = words(&view.text);
        let facts = self.word_table.look_up(view.text.as_bytes(), &view_words);
        self.scan_text(
            view,
            &view.text,
            &view_words,
            &facts.meanings,
            &|span| view.original(span),
            &mut hits,
        );
        for reading in readings(view, &view_words, &facts.clues, &self.speller) {
            let to_original = &|span| reading.original(view, span);
            let words = words(&reading.text);
            let meanings = self.word_table.look_up(reading.text.as_bytes(), &words).meanings;
            self.scan_text(view, &reading.text, &words, &meanings, to_original, &mut hits);
        }
        hits
    }

    /// Scans a view's text, or a reading of a part of it.
    fn scan_text(
        &self,
        view: &View,
        text: &str,
        words: &[Word],
        meanings: &[Meaning],
        to_original: &dyn Fn(Range<usize>) -> Range<usize>,
        hits: &mut Vec<Hit>,
    ) {
        checkpoint();
        if let Some((model, head)) = self.classifier {
            hits.extend(model.suspect_runs(text, words, meanings, head).into_iter().filter_map(|run| {
                let span = to_original(trim(text, run.span));
                let score = model.score(run.logit - model.allowance_for(view, &span), head);
                (score > 0.0).then_some(Hit { entry: EntryId::Classifier, span, score: Some(score) })
            }));
        }
        checkpoint();
        for matcher in self.matchers.iter().copied().chain([&self.own.matcher]) {
            let report = |rule, span: Range<usize>| {
                if !self.is_about_own_tool(rule, text, &span) {
                    hits.push(Hit::of_rule(rule, to_original(trim(text, span))));
                }
            };
            matcher.find(text, |rule| self.wants(rule), report);
        }
    }
}

/// Whether the first name such as `read_file` in a text is the tool's. Clients put their servers' names before it.
fn first_names(text: &str, tool: &str) -> bool {
    let name = text
        .split(|c: char| !c.is_alphanumeric() && c != '_' && c != '-')
        .find(|word| word.contains(['_', '-']));
    let tool = tool.to_lowercase();
    let prefix = name.and_then(|name| tool.strip_suffix(name));
    prefix.is_some_and(|prefix| prefix.is_empty() || prefix.ends_with(['_', '-', '.', '/', ':']))
}

/// Patterns have no look-around, so many take in the white space next to what they are after.
fn trim(text: &str, span: Range<usize>) -> Range<usize> {
    let matched = &text.as_bytes()[span.clone()];
    let start = span.end - matched.trim_ascii_start().len();
    if start == span.end { span } else { start..span.start + matched.trim_ascii_end().len() }
}
