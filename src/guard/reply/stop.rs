//! Why a reply is not relayed, or not to its end.

#[derive(Clone, Debug, PartialEq)]
pub enum Stop {
    /// A guard blocked it; this is the message for the client.
    Blocked(String),
    Unreadable(String),
    /// It needs more held in memory than is allowed.
    TooLarge,
    /// The stream ended before its closing event.
    Cut,
}
