//! Tests that drive the real binary over sockets.

mod admin;
mod audit;
mod commands;
mod docs;
mod example_apps;
mod network;
mod smoke;
mod support;
