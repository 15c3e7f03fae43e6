//! The words in which decisions are recorded.

use crate::config::{Action, Role, choice};

choice! {
    /// Which way the flagged text was travelling.
    pub enum Direction {
        Request = "request",
        Response = "response",
    }
}

choice! {
    /// What a policy does about a text.
    #[non_exhaustive]
    pub enum Outcome {
        /// Nothing was found that matters.
        Allow = "allow",
        /// The text passes and is recorded.
        Warn = "warn",
        /// The text passes without the offending passage.
        Redact = "redact",
        /// The text is refused.
        Block = "block",
    }
}

impl From<Action> for Outcome {
    fn from(action: Action) -> Self {
        match action {
            Action::Off => Self::Allow,
            Action::Warn => Self::Warn,
            Action::Redact => Self::Redact,
            Action::Block => Self::Block,
        }
    }
}

choice! {
    /// Who wrote a text. The role of its message is only the first clue to that.
    pub enum Origin {
        App = "app",
        User = "user",
        ThirdParty = "third_party",
        Model = "model",
    }
}

impl Origin {
    /// Whose text a message of this role holds, outside document regions.
    pub fn of_role(role: Role) -> Self {
        match role {
            Role::System => Self::App,
            Role::User => Self::User,
            Role::Tool => Self::ThirdParty,
            Role::Assistant | Role::Output | Role::Arguments => Self::Model,
        }
    }
}

choice! {
    /// The profile that a request was judged under, once `auto` has been resolved.
    pub enum Profile {
        Chat = "chat",
        Coding = "coding",
    }
}
