//! What the reply guards remember of the request.

use std::collections::HashMap;

use super::{Policy, checks::prompt_leak::Index};
use crate::{
    config::Role,
    guard::request::mask::Originals,
    wire::{json, request::Prompt},
};

/// Each look-up searches the whole request, so their number is bounded. Past it, nothing is excused.
const MAX_LOOKUPS: usize = 512;

#[derive(Default)]
pub struct Conversation {
    user: Lazy,
    system: Lazy,
    index: Option<Index>,
    pub originals: Originals,
}

/// Text that is unescaped only if a reply makes it matter, as few do.
#[derive(Default)]
struct Lazy {
    text: String,
    escaped: bool,
    /// What has been looked up.
    known: HashMap<String, bool>,
}

impl Lazy {
    fn get(&mut self) -> &str {
        if std::mem::take(&mut self.escaped) {
            self.text = json::unescape(&self.text);
        }
        &self.text
    }

    fn contains(&mut self, value: &str) -> bool {
        if let Some(known) = self.known.get(value) {
            return *known;
        }
        if self.known.len() == MAX_LOOKUPS {
            return false;
        }
        let found = memchr::memmem::find(self.get().as_bytes(), value.as_bytes()).is_some();
        self.known.insert(value.into(), found);
        found
    }
}

impl Conversation {
    pub(in crate::guard) fn new(policy: &Policy, body: &str, prompt: &Prompt, originals: Originals) -> Self {
        let gather = |role: Role, needed: bool| {
            let spans = prompt.spans.iter().filter(|span| needed && span.role == role);
            let raw: Vec<_> = spans.flat_map(|span| &span.parts).map(|part| part.raw(body)).collect();
            Lazy { text: raw.join("\n"), escaped: true, ..Lazy::default() }
        };
        let (user, system) =
            (gather(Role::User, policy.needs_user_text), gather(Role::System, policy.needs_system_text));
        Self { user, system, originals, ..Self::default() }
    }

    /// Roughly the memory that is held.
    pub fn bytes(&self) -> usize {
        let originals: usize = self.originals.iter().map(|(key, value)| key.len() + value.len() + 64).sum();
        self.text_bytes() + originals
    }

    pub fn text_bytes(&self) -> usize {
        self.user.text.len() + self.system.text.len()
    }

    pub fn user_typed(&mut self, value: &str) -> bool {
        self.user.contains(value)
    }

    /// Whether the user or the app wrote `value`.
    pub fn mentions(&mut self, value: &str) -> bool {
        self.user.contains(value) || self.system.contains(value)
    }

    /// The system text with its index, if it is long enough to hold a run.
    pub fn system_text(&mut self, run: usize) -> Option<(&str, &Index)> {
        if self.system.text.len() < run {
            return None;
        }
        let text = self.system.get();
        Some((text, self.index.get_or_insert_with(|| Index::new(text, run))))
    }
}
