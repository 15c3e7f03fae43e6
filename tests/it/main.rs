//! Tests that drive the real binary over sockets.

mod admin;
mod audit;
mod smoke;
mod support;
