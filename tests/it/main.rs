//! Tests that drive the real binary over sockets.

mod admin;
mod audit;
mod example_apps;
mod smoke;
mod support;
