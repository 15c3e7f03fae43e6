//! A security gateway for LLM APIs.

mod audit;
mod config;
mod detect;
mod event;
mod judge;
mod limits;
mod net;
mod telemetry;
mod wire;

pub use config::{Config, ConfigError, Role, Severity};
pub use event::Outcome;
