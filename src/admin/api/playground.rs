//! The playground's route.

use http::Request;
use hyper::body::Incoming;
use serde::Deserialize;

use super::Api;
use crate::{
    admin::exchange::{Failure, LARGE_BODY, Reply, json, json_body},
    config::{DEFAULT_APP, Role},
};

impl Api {
    pub(super) async fn scan(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Scan {
            text: String,
            app: Option<String>,
            role: Option<Role>,
            tool: Option<String>,
        }

        let Scan { text, app, role, tool } = json_body(request, LARGE_BODY).await?;
        let app = self.app(app.as_deref().unwrap_or(DEFAULT_APP))?;
        let role = role.unwrap_or(Role::User);
        json(&self.compute(move || app.inspector.guard().scan_text(&text, role, tool.as_deref())).await?)
    }
}
