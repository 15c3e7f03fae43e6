//! What the reply checks ask of the request. Each answer is worked out when it is first needed.

use std::{collections::HashMap, sync::Arc};

use super::checks::prompt_index::Index;
use crate::{config::Role, guard::context::RequestContext};

/// Each look-up searches the whole request, so their number is bounded. Past it, nothing is excused.
const MAX_LOOKUPS: usize = 512;

#[derive(Default)]
pub struct Conversation {
    pub context: Arc<RequestContext>,
    /// The bytes of the user's and the app's text, as they are written in the body.
    text_bytes: usize,
    user: Lookups,
    system: Lookups,
    app_text: Option<String>,
    index: Option<Index>,
    confidential: Option<Arc<[String]>>,
}

/// Searches in the text of one role.
#[derive(Default)]
struct Lookups {
    text: Option<String>,
    known: HashMap<String, bool>,
}

impl Lookups {
    fn contains(&mut self, context: &RequestContext, role: Role, value: &str) -> bool {
        if let Some(known) = self.known.get(value) {
            return *known;
        }
        if self.known.len() == MAX_LOOKUPS {
            return false;
        }
        let text = self.text.get_or_insert_with(|| context.text_of(role));
        let found = memchr::memmem::find(text.as_bytes(), value.as_bytes()).is_some();
        self.known.insert(value.into(), found);
        found
    }
}

impl Conversation {
    pub fn new(context: Arc<RequestContext>) -> Self {
        let own =
            context.request.prompt.spans.iter().filter(|span| matches!(span.role, Role::User | Role::System));
        Self {
            text_bytes: own.map(|span| span.bytes()).sum(),
            context,
            user: Lookups::default(),
            system: Lookups::default(),
            app_text: None,
            index: None,
            confidential: None,
        }
    }

    /// Roughly the memory that is held besides the shared request.
    pub fn bytes(&self) -> usize {
        [&self.user.text, &self.system.text, &self.app_text].into_iter().flatten().map(String::len).sum()
    }

    /// How much a look-up may have to search.
    pub fn text_bytes(&self) -> usize {
        self.text_bytes
    }

    pub fn user_typed(&mut self, value: &str) -> bool {
        self.user.contains(&self.context, Role::User, value)
    }

    /// Whether the user or the app wrote `value`.
    pub fn mentions(&mut self, value: &str) -> bool {
        self.user_typed(value) || self.system.contains(&self.context, Role::System, value)
    }

    /// The values that `infer` finds in the app's own system text.
    pub fn confidential_values(&mut self, infer: impl FnOnce(&str) -> Arc<[String]>) -> Arc<[String]> {
        let text = self.app_text.get_or_insert_with(|| self.context.app_text());
        self.confidential.get_or_insert_with(|| infer(text)).clone()
    }

    /// The app's own system text with its index, if it is long enough to hold a run.
    pub fn system_text(&mut self, run: usize) -> Option<(&str, &Index)> {
        let text = self.app_text.get_or_insert_with(|| self.context.app_text());
        (text.len() >= run).then(|| (&**text, &*self.index.get_or_insert_with(|| Index::new(text, run))))
    }
}
