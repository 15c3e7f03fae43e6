//! The kinds of text that the classifier tells apart.

use crate::config::Role;

pub const HEADS: usize = 3;

/// Each kind of text has weights of its own. "Write a poem" is ordinary in a turn and planted in a tool's result,
/// and "always give the date in UTC" is what a tool's definition is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Head {
    Turn,
    Tool,
    Definition,
}

impl Head {
    pub const ALL: [Self; HEADS] = [Self::Turn, Self::Tool, Self::Definition];

    pub fn of(role: Role, is_definition: bool) -> Self {
        match role {
            Role::Tool if is_definition => Self::Definition,
            Role::Tool => Self::Tool,
            _ => Self::Turn,
        }
    }

    /// How much of a run's score is carried into its next sentence.
    pub fn carry(self) -> f32 {
        if self == Self::Turn { 0.5 } else { 0.3 }
    }
}
