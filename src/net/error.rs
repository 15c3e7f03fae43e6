//! Errors of the network libraries.

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An error and its causes on one line, since hyper's own messages say little.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut messages: Vec<_> =
        std::iter::successors(Some(error), |e| e.source()).map(|e| e.to_string()).collect();
    messages.dedup();
    messages.join(": ")
}
