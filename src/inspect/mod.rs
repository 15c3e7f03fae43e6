//! The order of a request's stages, and the decision. The proxy, the playground, `scan` and `replay` all ask
//! here, so they cannot disagree.

mod inspector;
mod stages;

pub use self::inspector::{Environment, Inspector, Journal, TextResult};
