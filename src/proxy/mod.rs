//! Listeners, the upstream client, and the phases of a request.

mod body;
mod caller;
mod dispatch;
mod error;
mod gateway;
mod guard_api;
mod headers;
mod phases;
mod policies;
mod provider;
mod recent_calls;
mod record;
mod secrets;
mod server;
mod upstream;

pub use self::{
    body::Body,
    dispatch::handle,
    gateway::Gateway,
    policies::{App, Policies},
    server::{listener::Listener, watchdog::Peer},
};
