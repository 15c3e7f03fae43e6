//! The admin listener's requests: health, metrics, the dashboard and its JSON API.

mod access;
mod api;
mod assets;
pub mod costs;
mod exchange;
pub mod tuning;

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, header};
use hyper::body::Incoming;
use serde::Deserialize;

pub use self::api::Standing;
use self::{
    access::Access,
    api::Api,
    exchange::{Failure, Query, Reply, json_body, reply},
};
use crate::proxy::Gateway;

const DASHBOARD: &str = "/admin/security";
const PLAIN: &str = "text/plain; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Sent with every answer. Trusted types make the browser refuse any string that is used as markup.
const PROTECTIONS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
         trusted-types 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// Answers the admin listener's requests.
pub struct Admin {
    gateway: Arc<Gateway>,
    access: Access,
    api: Api,
}

impl Admin {
    /// Takes the token from `PROMPTGATE_ADMIN_TOKEN`, or makes one. `secure` says that the listener has TLS.
    pub fn new(gateway: Arc<Gateway>, secure: bool) -> Self {
        let configured = std::env::var("PROMPTGATE_ADMIN_TOKEN").ok();
        let access = Access::new(configured.as_deref(), secure);
        access.generated().or(configured.as_deref()).into_iter().for_each(|it| gateway.set_admin_token(it));
        Self { api: Api::new(gateway.clone()), gateway, access }
    }

    /// The path of a link that signs in, if the token was generated and so is known to nobody.
    pub fn sign_in_path(&self) -> Option<String> {
        self.access.generated().map(|token| format!("{DASHBOARD}?token={token}"))
    }

    pub async fn handle(&self, request: Request<Incoming>) -> Reply {
        let mut response = self.route(request).await.unwrap_or_else(Failure::into_reply);
        for (name, value) in PROTECTIONS {
            response.headers_mut().insert(HeaderName::from_static(name), HeaderValue::from_static(value));
        }
        response
    }

    async fn route(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        let path = request.uri().path().trim_end_matches('/').to_owned();
        match path.strip_prefix("/admin/api/") {
            Some("session") => return self.session(request).await,
            Some(route) => {
                self.access.check(request.method(), request.headers(), &self.gateway.audit).await?;
                return self.api.handle(route, request).await;
            }
            None => {}
        }
        let response = match &*path {
            "/healthz" => reply(StatusCode::OK, PLAIN, "ok\n"),
            "/readyz" if self.gateway.is_ready() => reply(StatusCode::OK, PLAIN, "ready\n"),
            "/readyz" => reply(StatusCode::SERVICE_UNAVAILABLE, PLAIN, "not ready\n"),
            "/metrics" => reply(StatusCode::OK, METRICS, self.gateway.metrics.render()),
            "" | "/admin" => see_dashboard(),
            DASHBOARD => self.dashboard(request.uri(), request.headers()).await,
            path => assets::find(path).ok_or_else(|| Failure::not_found("there is no such page"))?,
        };
        match *request.method() {
            Method::GET | Method::HEAD => Ok(response),
            _ => Err(Failure::wrong_method("GET, HEAD")),
        }
    }

    /// The page holds no data. Without a session it comes with status 401, and shows its sign-in form.
    async fn dashboard(&self, uri: &Uri, headers: &HeaderMap) -> Reply {
        let token = Query::of(uri).text("token");
        if token.is_some_and(|token| self.access.is_token(&token)) {
            // The redirect takes the token out of the address bar.
            let mut response = see_dashboard();
            response.headers_mut().extend(self.access.sign_in().map(|cookie| (header::SET_COOKIE, cookie)));
            return response;
        }
        let mut page = assets::page();
        if self.access.check(&Method::GET, headers, &self.gateway.audit).await.is_err() {
            *page.status_mut() = StatusCode::UNAUTHORIZED;
            page.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        page
    }

    async fn session(&self, request: Request<Incoming>) -> Result<Reply, Failure> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct SignIn {
            token: String,
        }

        if !matches!(*request.method(), Method::POST | Method::DELETE) {
            return Err(Failure::wrong_method("POST, DELETE"));
        }
        access::check_same_origin(request.headers())?;
        let cookie = if request.method() == Method::DELETE {
            self.access.sign_out(request.headers(), &self.gateway.audit).await
        } else if self.access.is_token(&json_body::<SignIn>(request, 4_096).await?.token) {
            self.access.sign_in()
        } else {
            return Err(Failure::unauthorized("that is not the admin token"));
        };
        let mut response = reply(StatusCode::NO_CONTENT, PLAIN, "");
        response.headers_mut().extend(cookie.map(|cookie| (header::SET_COOKIE, cookie)));
        Ok(response)
    }
}

fn see_dashboard() -> Reply {
    let mut response = reply(StatusCode::SEE_OTHER, PLAIN, "");
    response.headers_mut().insert(header::LOCATION, HeaderValue::from_static(DASHBOARD));
    response
}
