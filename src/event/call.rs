//! The verdict on one tool call, and where each of its destinations came from.

use serde::{Deserialize, Serialize};

use super::span::{Judgement, cut, within};
use crate::config::choice;

/// A tool call in a reply, as the action guard judged it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallVerdict {
    pub tool: String,
    /// What the call does, such as `send` or `destroy`.
    pub effect: String,
    /// What the policy calls for.
    pub outcome: CallOutcome,
    /// False in monitor mode, where the call went through whatever its outcome.
    pub enforced: bool,
    pub reason: String,
    /// The rule that decided, if one did.
    pub rule: Option<String>,
    pub judge: Option<Judgement>,
    pub destinations: Vec<Destination>,
}

/// A value that says where a call's effect goes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Destination {
    /// Its path in the arguments.
    pub argument: String,
    pub value: String,
    pub origin: ValueOrigin,
    /// The tool whose result gave it.
    pub source_tool: Option<String>,
    /// The text around it there.
    pub passage: Option<String>,
    /// Its byte offsets in `passage`.
    pub highlight: Option<(usize, usize)>,
}

choice! {
    /// What is done about a tool call, mildest first.
    pub enum CallOutcome {
        Allow = "allow",
        Warn = "warn",
        Ask = "ask",
        Block = "block",
    }
}

choice! {
    /// Where a value in a tool call came from.
    pub enum ValueOrigin {
        App = "app",
        User = "user",
        /// A structured field of a tool's result.
        Record = "record",
        /// A third party's running text.
        Prose = "prose",
        Model = "model",
        Unknown = "unknown",
    }
}

impl CallVerdict {
    /// Every string in it that a peer may have written.
    pub(super) fn texts(&mut self) -> impl Iterator<Item = &mut String> {
        let destinations = self.destinations.iter_mut().flat_map(|it| {
            [&mut it.argument, &mut it.value].into_iter().chain(&mut it.source_tool).chain(&mut it.passage)
        });
        [&mut self.tool, &mut self.reason]
            .into_iter()
            .chain(destinations)
            .chain(self.judge.iter_mut().flat_map(Judgement::quotes))
    }

    pub(super) fn cut(&mut self, max_chars: usize) {
        for Destination { value, passage, highlight, .. } in &mut self.destinations {
            for text in passage.iter_mut().chain([value]) {
                cut(text, max_chars);
            }
            *highlight = within(*highlight, passage.as_ref().map_or(0, String::len));
            passage.take_if(|_| max_chars == 0);
        }
    }
}
