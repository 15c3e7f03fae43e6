//! What every stage is given.

use std::sync::Arc;

use crate::{guard::Guard, pool::Worker, telemetry::Trace, wire::Request};

pub struct Inspection<'a> {
    pub guard: &'a Arc<Guard>,
    pub request: &'a Arc<Request>,
    pub worker: Worker<'a>,
    pub trace: Option<&'a Trace>,
}
