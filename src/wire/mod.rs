//! Each API dialect as text tagged with a role, and the framing around it. No I/O.
//!
//! `request`, `reply` and `refusal` hold the types that the rest of the gateway sees, which are the same for
//! every dialect. `dialect` translates to and from them.

pub mod coding;
mod dialect;
pub mod endpoint;
pub mod json;
mod parsed;
pub mod refusal;
pub mod reply;
pub mod request;
pub mod route;
pub mod splice;
pub mod sse;
mod strings;

pub use self::{dialect::Dialect, parsed::Request, strings::MAX_TOOL_NAME};
