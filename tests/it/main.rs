//! Tests that drive the real binary over sockets.

mod smoke;
mod support;
