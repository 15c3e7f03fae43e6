//! A second opinion on doubtful findings, from any OpenAI-compatible endpoint.

mod answer;
mod question;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use moka::{future::Cache, policy::EvictionPolicy};
use serde_json::json;
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout},
};

use self::question::Prompt;
pub use self::question::Question;
use crate::{
    config::{self, Problem},
    event::Judgement,
    limits::Window,
    net::{ClientOptions, HttpClient, causes},
    sync::lock,
    telemetry::Metrics,
};

const MAX_REPLY: usize = 256_000;
const VERDICTS: u64 = 10_000;
/// A verdict is kept while its conversation keeps being resent.
const VERDICT_IDLE: Duration = Duration::from_secs(86_400);

/// One policy's judge. A reload makes a new one, so verdicts never outlive their policy.
pub struct Judge {
    config: config::Judge,
    client: HttpClient,
    endpoint: Uri,
    authorization: Option<HeaderValue>,
    instructions: String,
    verdicts: Cache<[u8; 32], Judgement>,
    places: Semaphore,
    calls: Mutex<Window>,
    /// Set once the endpoint has refused `temperature` or `response_format`, as some models do.
    plain: AtomicBool,
    metrics: Arc<Metrics>,
}

impl Judge {
    /// `scope` says what the app is for.
    pub fn new(config: &config::Judge, scope: Option<&str>, metrics: Arc<Metrics>) -> Result<Self, Problem> {
        let query = config.url.0.query().map(|query| format!("?{query}")).unwrap_or_default();
        let endpoint = format!("{}/chat/completions{query}", config.url).parse::<Uri>();
        let endpoint = endpoint.map_err(|cause| Problem::at("judge", format!("bad judge URL: {cause}")))?;
        let authorization = config.api_key_env.as_ref().map(|variable| {
            let mut value = HeaderValue::try_from(format!("Bearer {}", variable.read()?)).map_err(|_| {
                Problem::at(&variable.0, format!("the variable {} does not hold a valid key", variable.0))
            })?;
            value.set_sensitive(true);
            Ok(value)
        });
        Ok(Self {
            client: ClientOptions { ca_file: config.ca_file.as_deref(), ..ClientOptions::new(&endpoint) }
                .build()?,
            endpoint,
            authorization: authorization.transpose()?,
            instructions: question::instructions(scope),
            verdicts: Cache::builder()
                .max_capacity(VERDICTS)
                .eviction_policy(EvictionPolicy::lru())
                .time_to_idle(VERDICT_IDLE)
                .build(),
            places: Semaphore::new((config.concurrency.get() as usize).min(Semaphore::MAX_PERMITS)),
            calls: Mutex::default(),
            plain: AtomicBool::new(false),
            config: config.clone(),
            metrics,
        })
    }

    /// Answers within the timeout. Identical questions share one call, and failures are not remembered.
    ///
    /// Dropping the future abandons its call; another request that waits for the same answer takes over.
    pub async fn ask(&self, question: Question<'_>) -> Judgement {
        let prompt = question.prompt();
        let started = Instant::now();
        let entry = self.verdicts.entry(prompt.key).or_try_insert_with(Box::pin(self.consult(&prompt)));
        let error = match timeout(self.config.timeout.0, Box::pin(entry)).await {
            Ok(Ok(entry)) => {
                match entry.value() {
                    _ if !entry.is_fresh() => self.metrics.judge_cached(),
                    Judgement::Answered { block: true, .. } => {
                        self.metrics.judge("confirmed", started.elapsed())
                    }
                    Judgement::Answered { .. } => self.metrics.judge("cleared", started.elapsed()),
                    Judgement::Failed { .. } => self.metrics.judge("failed", started.elapsed()),
                }
                return entry.into_value();
            }
            Ok(Err(error)) => String::clone(&error),
            Err(_) => format!("no answer within {}", self.config.timeout),
        };
        self.metrics.judge("failed", started.elapsed());
        Judgement::Failed { error }
    }

    async fn consult(&self, prompt: &Prompt) -> Result<Judgement, String> {
        let _place = self.places.acquire().await.map_err(|closed| closed.to_string())?;
        let plain = self.plain.load(Relaxed);
        let (mut status, mut reply) = self.call(prompt, plain).await?;
        if !plain && matches!(status, StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY) {
            (status, reply) = self.call(prompt, true).await?;
            self.plain.fetch_or(status.is_success(), Relaxed);
        }
        if !status.is_success() {
            // The body is left out: providers quote the key in it.
            return Err(format!("it answered {status}"));
        }
        Ok(match answer::read(&reply, self.config.min_confidence)? {
            // Otherwise harmless matches could crowd the real attack out of the question. Asking again
            // would change nothing, so this is remembered like a verdict.
            Judgement::Answered { block: false, .. } if !prompt.complete => Judgement::Failed {
                error: "too much was flagged to show it all, so it cannot clear the text".into(),
            },
            verdict => verdict,
        })
    }

    async fn call(&self, prompt: &Prompt, plain: bool) -> Result<(StatusCode, Bytes), String> {
        let max = self.config.calls_per_minute.get();
        let allowed = lock(&self.calls).take(Instant::now(), max.into(), Duration::from_secs(60));
        allowed.map_err(|_| format!("its limit of {max} calls a minute is reached"))?;

        let mut body = json!({
            "model": self.config.model,
            "messages": [
                {"role": "system", "content": self.instructions},
                {"role": "user", "content": prompt.message},
            ],
        });
        if !plain {
            body["temperature"] = 0.into();
            body["response_format"] = json!({"type": "json_object"});
        }
        let mut request = Request::post(&self.endpoint).header(header::CONTENT_TYPE, "application/json");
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_silent_judge_times_out_and_every_attempt_counts_against_the_cap() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/v1", silent.local_addr().unwrap());
        let config =
            toml::from_str(&format!("url = '{url}'\ntimeout = '20ms'\ncalls_per_minute = 1")).unwrap();
        let judge = Arc::new(Judge::new(&config, None, Arc::new(Metrics::new())).unwrap());
        for expected in ["no answer within 20ms", "its limit of 1 calls a minute is reached"] {
            let judge = judge.clone();
            let asked = tokio::spawn(async move {
                let flagged = [(0..4, "label")];
                judge.ask(Question { text: "text", role: config::Role::User, flagged: &flagged }).await
            });
            assert_eq!(asked.await.unwrap(), Judgement::Failed { error: expected.into() });
        }
    }
}
