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
mod admin;
mod audit;
mod commands;
mod docs;
mod example_apps;
mod network;
mod smoke;
mod support;
