//! Models that are served elsewhere: the LLM judge, the remote classifier, and the verdicts of both.

mod answer;
mod call;
mod classifier;
mod endpoint;
mod llm;
mod prompt;
mod question;
mod quote;
mod reading;
mod scores;
mod verdicts;
mod windows;

pub use self::call::CallQuestion;
pub use self::{
    classifier::{RemoteClassifier, TextToScore},
    llm::Judge,
    question::Question,
    reading::{Reading, ReadingQuestion},
    verdicts::Verdicts,
};
