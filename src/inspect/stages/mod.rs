//! The stages of an inspection. Each adds to the assessment that the ones before it made, and can see every
//! span of the request, clean or not.

mod classifier;
mod inspection;
mod judge;
mod reading;
mod scan;
mod texts;

use std::sync::Arc;

pub(super) use self::inspection::Inspection;
use crate::{
    config::{Problem, Settings},
    guard::Assessment,
    judge::{Judge, RemoteClassifier, Verdicts},
    telemetry::Metrics,
};

pub(super) enum Stage {
    /// The rules and the built-in classifier.
    Scan,
    /// A classifier that is served elsewhere.
    Classifier(Box<RemoteClassifier>),
    /// A model that confirms or clears doubtful findings, and may read whole texts.
    Judge(Arc<Judge>),
}

impl Stage {
    /// The stages that a policy calls for, in their order.
    pub fn all(
        settings: &Settings,
        app: &str,
        verdicts: &Verdicts,
        metrics: &Arc<Metrics>,
    ) -> Result<Vec<Self>, Problem> {
        let mut stages = vec![Self::Scan];
        if let Some(config) = &settings.remote_classifier {
            stages.push(Self::Classifier(RemoteClassifier::new(config, verdicts, metrics.clone())?.into()));
        }
        if let Some(config) = &settings.judge {
            let scope = settings.scope.description.as_deref();
            stages.push(Self::Judge(Judge::new(config, app, scope, verdicts, metrics.clone())?.into()));
        }
        Ok(stages)
    }

    pub fn judge(&self) -> Option<&Arc<Judge>> {
        if let Self::Judge(judge) = self { Some(judge) } else { None }
    }

    pub async fn run(&self, inspection: &Inspection<'_>, assessment: &mut Assessment) {
        match self {
            Self::Scan => *assessment = scan::run(inspection).await,
            // Boxed, so that policies without them do not carry the room for them.
            Self::Classifier(model) => Box::pin(classifier::run(model, inspection, assessment)).await,
            Self::Judge(judge) => Box::pin(judge::run(judge, inspection, assessment)).await,
        }
    }
}
