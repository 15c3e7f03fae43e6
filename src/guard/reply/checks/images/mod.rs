//! The check for images, and all else that a renderer fetches without a click, whose URL carries data.
//!
//! `markdown` and `html` find the URLs, and `url` judges them. An app that gets its answer as JSON renders the
//! strings in it, so such an answer is read twice: as it stands, and string by string with the escapes undone.

mod html;
mod lookahead;
mod markdown;
mod url;

use std::{ops::Range, sync::Arc};

use wildmatch::WildMatch;

use self::{lookahead::Lookahead, markdown::Markdown};
use super::{
    check::{Reply, ReplyCheck, Setup, wildcards},
    json_position::{JsonPosition, Within},
    matched::{MAX_MATCHES, Match},
};
use crate::{
    config::{Problem, Severity},
    detect::{
        RuleInfo,
        sensitive::decoded::{CutShort, Decoded, Decoder, Tail, Unit, json_escape},
    },
};

/// What the quotes around a JSON string read as.
const STRING_EDGE: char = '\0';

pub struct Images {
    rule: Arc<RuleInfo>,
    allowed_hosts: Vec<WildMatch>,
}

#[derive(Clone, Default)]
pub struct State {
    as_written: Markdown,
    json: JsonPosition,
    strings: Option<Box<Strings>>,
}

/// The reading of a JSON answer's strings.
#[derive(Clone, Default)]
struct Strings {
    decoded: Decoded<JsonStrings>,
    markdown: Markdown,
    /// Where the current string starts in the decoded text.
    start: usize,
    is_finished: bool,
}

impl ReplyCheck for Images {
    type State = Box<State>;

    fn build(setup: &Setup) -> Result<Vec<Self>, Problem> {
        let (reply, label) = (&setup.settings.reply, "image that carries data");
        let rule =
            setup.text_rule("image-exfiltration", "exfiltration", label, Severity::High, reply.exfiltration);
        Ok(rule.map(|rule| Self { rule, allowed_hosts: wildcards(&reply.image_hosts) }).into_iter().collect())
    }

    fn advance(&self, state: &mut Box<State>, text: Tail, reply: &mut Reply) -> usize {
        let State { as_written, json, strings } = &mut **state;
        let mut carries_data = |url: &str| url::carries_data(url, &self.allowed_hosts, reply.conversation);
        let mut ahead = Lookahead::new(text, &mut carries_data);
        as_written.advance(&mut ahead);
        let (mut found, mut decided) = (ahead.found, as_written.at);

        json.advance(text, text.end());
        for (range, _) in found.iter_mut().filter(|(range, _)| range.start < json.at) {
            range.end = range.start + within_one_string(text.slice(range.clone()));
        }
        if json.at > 0 && !strings.get_or_insert_default().is_finished {
            let is_complete = text.is_complete || json.within == Within::Prose;
            let source = Tail { text: text.slice(text.base..json.at), is_complete, ..text };
            let strings = strings.get_or_insert_default();
            let read = strings.advance(source, &mut carries_data, &mut found);
            strings.is_finished = json.within == Within::Prose;
            decided = if strings.is_finished { decided } else { decided.min(read) };
        }
        let matched = |(range, notice)| Match { notice, ..Match::new(&self.rule, range) };
        reply.matches.extend(found.into_iter().map(matched));
        decided
    }
}

impl Strings {
    /// Adds what is found to `found`, and returns how much of `source` is decided.
    fn advance(
        &mut self,
        source: Tail,
        carries_data: &mut dyn FnMut(&str) -> bool,
        found: &mut Vec<(Range<usize>, &'static str)>,
    ) -> usize {
        self.decoded.extend(source);
        let (text, first) = (self.decoded.tail(source.is_complete), found.len());
        while found.len() <= MAX_MATCHES {
            let unread = &text.text.as_bytes()[self.markdown.at - text.base..];
            let edge = memchr::memchr(STRING_EDGE as u8, unread).map(|length| self.markdown.at + length);
            let base = self.start.max(text.base);
            let string = text.slice(base..edge.unwrap_or(text.end()));
            // A whole string with no bracket in it holds no image, and most are such.
            if edge.is_none()
                || base > self.start
                || memchr::memchr3(b'[', b'<', b'\n', string.as_bytes()).is_some()
            {
                let string = Tail { text: string, base, is_complete: edge.is_some() || text.is_complete };
                let mut ahead = Lookahead::new(string, carries_data);
                self.markdown.advance(&mut ahead);
                found.append(&mut ahead.found);
            }
            let Some(edge) = edge else { break };
            (self.start, self.markdown) = (edge + 1, Markdown::starting_at(edge + 1));
        }
        let at = text.base + text.text.floor_char_boundary(self.markdown.at - text.base);
        self.decoded.map_back(source, found[first..].iter_mut().map(|(range, _)| range));
        let decided = self.decoded.settle(source, at);
        self.decoded.forget(at, lookahead::LOOK_BEHIND);
        decided
    }
}

/// How much of a URL, as it is written in JSON, can be replaced without touching a quote or cutting an escape.
fn within_one_string(url: &str) -> usize {
    let inside = url.split('"').next().unwrap_or_default();
    let backslashes = inside.len() - inside.trim_end_matches('\\').len();
    match inside.len() - backslashes % 2 {
        0 => url.len(),
        length => length,
    }
}

#[derive(Clone, Default)]
struct JsonStrings;

impl Decoder for JsonStrings {
    #[inline]
    fn is_special(byte: u8) -> bool {
        (byte == b'"') | (byte == b'\\')
    }

    fn unit(rest: &str, _: &str, is_complete: bool) -> Option<Unit> {
        let Some(escaped) = rest.strip_prefix('\\') else { return Some((1, Some(STRING_EDGE))) };
        match json_escape(escaped) {
            Ok(Some((length, STRING_EDGE))) => Some((1 + length, Some(char::REPLACEMENT_CHARACTER))),
            Ok(Some((length, reads_as))) => Some((1 + length, Some(reads_as))),
            Err(CutShort) if !is_complete => None,
            _ => Some((1, Some('\\'))),
        }
    }
}
