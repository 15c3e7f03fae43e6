//! HTTP/2 connections and their streams, on the h2 crate: hyper hides a connection's stream limit, and drops a
//! refused request where it could be sent again.

mod batch;
mod connection;
mod stream;

pub(super) use self::{
    connection::{Connection, Slot},
    stream::{Receiving, StreamError, send},
};
