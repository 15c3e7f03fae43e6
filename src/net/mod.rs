//! Outgoing TCP and TLS, and the HTTP client of the judge, alerts and telemetry.

mod client;
mod error;
mod tcp;
mod tls;

pub use self::{client::*, error::*, tcp::*, tls::*};
