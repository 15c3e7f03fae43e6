//! Listeners, the upstream client, and the phases of a request.

mod body;
mod caller;
mod error;
mod gateway;
mod headers;
mod phases;
mod policies;
mod provider;
mod record;
mod secrets;
mod server;
mod upstream;

pub use self::{
    body::Body,
    gateway::Gateway,
    phases::handle,
    policies::{App, Policies},
    server::{listener::Listener, watchdog::Peer},
};
