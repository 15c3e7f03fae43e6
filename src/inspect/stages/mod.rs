//! The stages of an inspection. Each adds to the assessment that the ones before it made, and can see every
//! span of the request, clean or not.

mod inspection;
mod judge;
mod scan;

use std::sync::Arc;

pub(super) use self::inspection::Inspection;
use crate::{
    config::{Problem, Settings},
    guard::Assessment,
    judge::Judge,
    telemetry::Metrics,
};

pub(super) enum Stage {
    /// The rules and the built-in classifier.
    Scan,
    /// A model that confirms or clears doubtful findings.
    Judge(Box<Judge>),
}

impl Stage {
    /// The stages that a policy calls for, in their order.
    pub fn all(settings: &Settings, metrics: &Arc<Metrics>) -> Result<Vec<Self>, Problem> {
        let mut stages = vec![Self::Scan];
        if let Some(judge) = &settings.judge {
            stages.push(Self::Judge(Box::new(Judge::new(
                judge,
                settings.scope.description.as_deref(),
                metrics.clone(),
            )?)));
        }
        Ok(stages)
    }

    pub async fn run(&self, inspection: &Inspection<'_>, assessment: &mut Assessment) {
        match self {
            Self::Scan => *assessment = scan::run(inspection).await,
            // Boxed, so that policies without it do not carry the room for it.
            Self::Judge(judge) => Box::pin(judge::run(judge, inspection, assessment)).await,
        }
    }
}
