//! Policy: what to do about a request, a reply or a stream. It returns edits and decisions, knows no dialect,
//! and does no I/O once it is built.

mod actions;
mod context;
mod findings;
mod invocation;
mod notice;
mod policy;
mod profile;
mod record;
pub mod reply;
mod report;
mod request;
mod shell;

use self::findings::{builtin, finding, score_of};
pub use self::{
    context::RequestContext,
    policy::Guard,
    profile::{Client, ProfilePicker},
    record::Recorder,
    report::{Report, ReportedFinding, TextQuery},
    request::{
        assessment::{Assessment, Flagged, NotInspected},
        decide::Decision,
    },
};
