//! Posting JSON to an outside model.

use std::path::Path;

use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};

use crate::{
    config::{EnvName, Problem},
    net::{ClientOptions, HttpClient, causes},
};

const MAX_REPLY: usize = 256_000;

pub(super) struct Endpoint {
    client: HttpClient,
    url: Uri,
    authorization: Option<HeaderValue>,
}

impl Endpoint {
    pub fn new(url: Uri, api_key_env: Option<&EnvName>, ca_file: Option<&Path>) -> Result<Self, Problem> {
        let authorization = api_key_env.map(|variable| {
            let mut value = HeaderValue::try_from(format!("Bearer {}", variable.read()?)).map_err(|_| {
                Problem::at(&variable.0, format!("the variable {} does not hold a valid key", variable.0))
            })?;
            value.set_sensitive(true);
            Ok(value)
        });
        let client = ClientOptions { ca_file, ..ClientOptions::new(&url) }.build()?;
        Ok(Self { client, url, authorization: authorization.transpose()? })
    }

    /// The caller sets the deadline.
    pub async fn post(&self, body: &serde_json::Value) -> Result<(StatusCode, Bytes), String> {
        let mut request = Request::post(&self.url).header(header::CONTENT_TYPE, "application/json");
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(Full::from(body.to_string())).map_err(|cause| causes(&cause))?;
        let response = self.client.request(request).await.map_err(|cause| causes(&cause))?;
        let status = response.status();
        match Limited::new(response.into_body(), MAX_REPLY).collect().await {
            Ok(reply) => Ok((status, reply.to_bytes())),
            Err(cause) => Err(format!("its reply cannot be read: {}", causes(&*cause))),
        }
    }
}
