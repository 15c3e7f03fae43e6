//! The paths of an API, and what a call to each one does.

/// One method and path that the gateway knows.
#[derive(Debug, PartialEq)]
pub struct Endpoint {
    pub methods: &'static [&'static str],
    /// `{id}` is any segment and `*` any rest. It also labels metrics and spans, which no client can choose.
    pub pattern: &'static str,
    pub operation: Operation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// A prompt goes in and an answer comes out.
    Generate,
    /// A prompt goes in and a shorter history comes out.
    Compact,
    /// A prompt goes in to be measured.
    CountTokens,
    /// A stored answer comes out.
    Fetch,
    /// Text goes in and vectors come out, so no model can be steered.
    Embed,
    /// There is no prompt to guard.
    Relay,
    /// The gateway answers by itself, and calls no upstream.
    Guard(GuardRoute),
}

/// The routes of the guard API.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardRoute {
    Scan,
    LiteLlm,
    Portkey,
    OpenApi,
    /// A mistake in the path or the method, which must not be relayed as some provider's route.
    Unknown,
}

impl Endpoint {
    pub const fn new(methods: &'static [&'static str], pattern: &'static str, operation: Operation) -> Self {
        Self { methods, pattern, operation }
    }

    /// The pattern's segments below `/v1` or `/beta`.
    pub fn words(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.pattern.split('/').skip(2)
    }

    pub fn matches(&self, method: &str, segments: &[impl AsRef<str>]) -> bool {
        if !self.methods.contains(&method) {
            return false;
        }
        let mut segments = segments.iter();
        for word in self.words() {
            match (word, segments.next()) {
                ("*", _) => return true,
                ("{id}", Some(_)) => {}
                (word, Some(segment)) if word.eq_ignore_ascii_case(segment.as_ref()) => {}
                _ => return false,
            }
        }
        segments.next().is_none()
    }
}

impl Operation {
    /// Whether the provider charges tokens for it, or for a reply that is shown to it.
    pub fn is_billed(self) -> bool {
        matches!(self, Self::Generate | Self::Compact | Self::Embed | Self::Guard(_))
    }
}
