//! The scan, on the spot or on the pool.

use super::inspection::Inspection;
use crate::{guard::Assessment, telemetry::Phase};

/// The most new text that is scanned on the reactor. Hostile text costs many times what prose does.
const INLINE_BYTES: usize = 16 << 10;

pub async fn run(&Inspection { guard, request, worker, trace }: &Inspection<'_>) -> Assessment {
    let _span = trace.map(|trace| trace.phase(Phase::Scan));
    // History is only hashed, so most turns of a long conversation have little to scan.
    if worker.is_small(request.body.len())
        && let Ok(assessment) = guard.assess_within(INLINE_BYTES, request)
    {
        return assessment;
    }
    let (guard, request) = (guard.clone(), request.clone());
    worker.offload(request.body.len(), move || guard.assess(&request)).await
}
