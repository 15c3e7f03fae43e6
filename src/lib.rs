//! A security gateway for LLM APIs.

mod config;
mod event;
mod net;

pub use config::{Config, ConfigError, Role, Severity};
pub use event::Outcome;
