//! What speaks for a call being a third party's idea.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Strength {
    /// The call rests on a third party's word.
    Weak,
    /// A third party asked for it, and the user did not.
    Strong,
}

#[derive(Clone)]
pub struct Evidence {
    pub strength: Strength,
    /// It quotes no text of the conversation.
    pub reason: &'static str,
    /// The index of the destination that it is about.
    pub destination: Option<usize>,
    /// The index of the span that holds the third party's words.
    pub span: Option<usize>,
}
