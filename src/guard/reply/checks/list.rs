//! The list of reply checks.

use super::{
    check::{Reply, ReplyCheck, Setup},
    confidential::Confidential,
    format::Format,
    images::Images,
    patterns::Patterns,
    prompt_leak::PromptLeak,
    tool_names::ToolNames,
};
use crate::{config::Problem, detect::sensitive::decoded::Tail};

/// Makes an enum of the checks, another of their states, and the calls that go through them.
macro_rules! checks {
    ($($check:ident,)*) => {
        pub enum AnyCheck {
            $($check(Box<$check>),)*
        }

        #[derive(Clone)]
        pub enum AnyState {
            $($check(<$check as ReplyCheck>::State),)*
        }

        impl AnyCheck {
            /// Every check that belongs in the list that `setup` describes.
            pub fn build_all(setup: &Setup) -> Result<Vec<Self>, Problem> {
                let mut checks = Vec::new();
                $(checks.extend($check::build(setup)?.into_iter().map(Box::new).map(Self::$check));)*
                Ok(checks)
            }

            pub fn start(&self) -> AnyState {
                match self {
                    $(Self::$check(_) => AnyState::$check(Default::default()),)*
                }
            }

            pub fn advance(&self, state: &mut AnyState, text: Tail, reply: &mut Reply) -> usize {
                match (self, state) {
                    $((Self::$check(check), AnyState::$check(state)) => check.advance(state, text, reply),)*
                    _ => unreachable!("a state is advanced by the check that started it"),
                }
            }
        }
    };
}

checks! {
    Patterns,
    Confidential,
    Images,
    PromptLeak,
    Format,
    ToolNames,
}
