//! Tests that drive the real binary over sockets.

#[cfg(target_os = "linux")]
mod abuse_clients;
#[cfg(target_os = "linux")]
mod abuse_framing;
#[cfg(target_os = "linux")]
mod abuse_replies;
#[cfg(target_os = "linux")]
mod abuse_requests;
#[cfg(target_os = "linux")]
mod abuse_shutdown;
#[cfg(target_os = "linux")]
mod abuse_tools;
#[cfg(target_os = "linux")]
mod abuse_upstream;
mod actions;
mod admin;
mod audit;
mod bad_input;
mod cases;
mod cli;
mod codings;
mod commands;
mod credentials;
mod detection;
mod docs;
mod example_apps;
mod guard_api;
mod hardening;
#[cfg(target_os = "linux")]
mod isolation;
mod judge;
mod limits;
mod network;
mod origins;
mod otlp;
mod policy;
mod prompts;
mod recordings;
mod redis;
mod reload;
mod reply_guards;
mod reply_shapes;
mod routes;
mod smoke;
mod streams;
mod support;
mod telemetry;
mod tool_calls;
mod transport;
