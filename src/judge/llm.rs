//! The judge: a second opinion from any OpenAI-compatible endpoint.

use std::{
    ops::Range,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::join_all;
use http::{StatusCode, Uri};
use serde_json::{Value, json};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{
    answer::{self, Answer},
    call::CallQuestion,
    endpoint::Endpoint,
    prompt::Prompt,
    question::Question,
    quote,
    reading::{Reading, ReadingQuestion},
    verdicts::{Judged, Key, Store, Verdicts},
};
use crate::{
    config::{self, Problem, Reads},
    event::Judgement,
    sync::lock,
    telemetry::Metrics,
    window::Window,
};

/// The most calls for the texts of one request, and how many of them may be under way or queued at once.
const CALLS_PER_REQUEST: usize = 128;
const CALLS_AT_ONCE: usize = 8;
/// A window in which the quotes stand more often than this is cut whole.
const MAX_PASSAGES: usize = 64;

/// One policy's judge.
pub struct Judge {
    config: config::Judge,
    scope: Option<String>,
    endpoint: Endpoint,
    verdicts: Store<Judged>,
    /// Stands for the settings on which a verdict depends.
    identity: Key,
    concurrency: Semaphore,
    calls: Mutex<Window>,
    /// Set once the endpoint has refused `temperature` or `response_format`, as some models do.
    omits_options: AtomicBool,
    metrics: Arc<Metrics>,
}

/// What one request may ask of the judge. A stored verdict takes none of it.
pub struct Allowance {
    deadline: Instant,
    calls: AtomicUsize,
    at_once: Semaphore,
}

impl Judge {
    /// `scope` says what the app is for.
    pub fn new(
        config: &config::Judge,
        app: &str,
        scope: Option<&str>,
        verdicts: &Verdicts,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Problem> {
        let query = config.url.0.query().map(|query| format!("?{query}")).unwrap_or_default();
        let url = format!("{}/chat/completions{query}", config.url).parse::<Uri>();
        let url = url.map_err(|cause| Problem::at("judge", format!("bad judge URL: {cause}")))?;
        Ok(Self {
            endpoint: Endpoint::new(url, config.api_key_env.as_ref(), config.ca_file.as_deref())?,
            scope: scope.map(Into::into),
            verdicts: verdicts.judged.clone(),
            // Not the URL: replicas may reach the same model at different addresses.
            identity: Key::of(
                &["judge", app, &config.model, config.min_confidence.as_str()].map(str::as_bytes),
            ),
            concurrency: Semaphore::new((config.concurrency.get() as usize).min(Semaphore::MAX_PERMITS)),
            calls: Mutex::default(),
            omits_options: AtomicBool::new(false),
            config: config.clone(),
            metrics,
        })
    }

    pub fn reads(&self) -> Reads {
        self.config.reads
    }

    pub fn refuses_on_failure(&self) -> bool {
        self.config.on_failure == config::PassOrRefuse::Refuse
    }

    /// Its deadline starts now.
    pub fn allowance(&self) -> Allowance {
        let deadline = Instant::now() + self.config.timeout.0;
        Allowance { deadline, calls: CALLS_PER_REQUEST.into(), at_once: Semaphore::new(CALLS_AT_ONCE) }
    }

    /// Confirms or clears the findings in a text, within the timeout.
    pub async fn ask(&self, question: Question<'_>) -> Judgement {
        self.ask_once(question.prompt(self.scope.as_deref())).await
    }

    /// Blocks a call that the user did not ask for, within the timeout.
    pub async fn ask_about_call(&self, question: CallQuestion<'_>) -> Judgement {
        self.ask_once(question.prompt(self.scope.as_deref())).await
    }

    /// Reads a whole text, its windows in parallel.
    pub async fn read(&self, question: &ReadingQuestion<'_>, allowance: &Allowance) -> Reading {
        let scope = self.scope.as_deref();
        let read_window = async |window: Range<usize>| {
            let prompt = || question.prompt(&window, scope);
            let locate = |quotes: &[String]| {
                let text = &question.text[window.clone()];
                let found: Vec<_> = quotes.iter().map(|quote| quote::locate(text, quote)).collect();
                // With nothing to go by, the findings' own passages are cut, or else all that it read.
                let is_lost = found.iter().all(Vec::is_empty) && question.flagged_in(&window).is_empty();
                let all: Vec<_> = found.into_iter().flatten().collect();
                if is_lost || all.len() > MAX_PASSAGES {
                    Vec::from_iter(std::iter::once(0..text.len()))
                } else {
                    all
                }
            };
            (self.verdict(question.key(&window, scope), prompt, locate, allowance).await, window.start)
        };
        let (mut gravest, mut passages, mut first_error) = (None, Vec::new(), None);
        for (judged, start) in join_all(question.windows().map(read_window)).await {
            passages.extend(judged.passages.iter().map(|range| start + range.start..start + range.end));
            if let Judgement::Failed { error } = &judged.judgement {
                first_error.get_or_insert_with(|| error.clone());
            }
            gravest = gravest.into_iter().chain([judged.judgement]).max_by_key(gravity);
        }
        Reading { judgement: gravest.expect("every text has a window"), passages, error: first_error }
    }

    async fn ask_once(&self, prompt: Prompt) -> Judgement {
        self.verdict(prompt.key(), || prompt, |_| Vec::new(), &self.allowance()).await.judgement
    }

    /// The stored verdict, or else a new one. Dropping the future abandons its call.
    async fn verdict(
        &self,
        question: Key,
        prompt: impl FnOnce() -> Prompt,
        locate: impl FnOnce(&[String]) -> Vec<Range<usize>>,
        allowance: &Allowance,
    ) -> Judged {
        let (started, mut was_asked) = (Instant::now(), false);
        let ask = async {
            was_asked = true;
            let spent = allowance.calls.try_update(Relaxed, Relaxed, |left| left.checked_sub(1));
            spent.map_err(|_| "the request has too many texts to judge")?;
            let _turn = allowance.at_once.acquire().await;
            let Answer { judgement, quotes } = self.consult(&prompt()).await?;
            let blocks = matches!(judgement, Judgement::Answered { block: true, .. });
            Ok(Judged { judgement, passages: if blocks { locate(&quotes) } else { Vec::new() } })
        };
        let key = Key::of(&[&self.identity.0, &question.0]);
        let answered = timeout_at(allowance.deadline, Box::pin(self.verdicts.get_or_ask(key, ask))).await;
        let answered = answered.unwrap_or_else(|_| Err(format!("no answer within {}", self.config.timeout)));
        match answered.as_ref().map(|judged| &judged.judgement) {
            Ok(_) if !was_asked => self.metrics.judge_cached(),
            Ok(Judgement::Answered { block: true, .. }) => self.metrics.judge("confirmed", started.elapsed()),
            Ok(Judgement::Answered { .. }) => self.metrics.judge("cleared", started.elapsed()),
            _ => self.metrics.judge("failed", started.elapsed()),
        }
        answered
            .unwrap_or_else(|error| Judged { judgement: Judgement::Failed { error }, passages: Vec::new() })
    }

    /// A failure that asking again would repeat is returned as an answer, so that it is kept like a verdict.
    async fn consult(&self, prompt: &Prompt) -> Result<Answer, String> {
        let lasting_failure = |error: &str| {
            Ok(Answer { judgement: Judgement::Failed { error: error.into() }, quotes: Vec::new() })
        };
        let _permit = self.concurrency.acquire().await;
        let omits_options = self.omits_options.load(Relaxed);
        let (mut status, mut reply) = self.call(prompt, omits_options).await?;
        let is_refusal =
            |status| matches!(status, StatusCode::BAD_REQUEST | StatusCode::UNPROCESSABLE_ENTITY);
        if !omits_options && is_refusal(status) && !answer::is_content_filter(&reply) {
            (status, reply) = self.call(prompt, true).await?;
            self.omits_options.fetch_or(status.is_success(), Relaxed);
        }
        if is_refusal(status) && answer::is_content_filter(&reply) {
            return lasting_failure(&format!(
                "it answered {status}: its own content filter refused the text"
            ));
        }
        if !status.is_success() {
            // The body is left out: providers quote the key in it.
            return Err(format!("it answered {status}"));
        }
        let completion: Value = serde_json::from_slice(&reply).map_err(|_| "its reply is not JSON")?;
        let used = |name| completion["usage"][name].as_u64().unwrap_or(0);
        self.metrics.judge_tokens(used("prompt_tokens"), used("completion_tokens"));
        match answer::read(&completion, self.config.min_confidence)? {
            // Otherwise harmless matches could crowd the real attack out of the question.
            Answer { judgement: Judgement::Answered { block: false, .. }, .. } if !prompt.is_complete => {
                lasting_failure("too much was flagged to show it all, so it cannot clear the text")
            }
            answer => Ok(answer),
        }
    }

    async fn call(&self, prompt: &Prompt, omits_options: bool) -> Result<(StatusCode, Bytes), String> {
        let max = self.config.calls_per_minute.get();
        let allowed = lock(&self.calls).take(Instant::now(), max.into(), Duration::from_secs(60));
        allowed.map_err(|_| format!("its limit of {max} calls a minute is reached"))?;

        let mut body = json!({
            "model": self.config.model,
            "messages": [
                {"role": "system", "content": prompt.instructions},
                {"role": "user", "content": prompt.message},
            ],
        });
        if !omits_options {
            body["temperature"] = 0.into();
            body["response_format"] = json!({"type": "json_object"});
        }
        self.endpoint.post(&body).await
    }
}

/// A text is cleared only if every window of it is.
fn gravity(judgement: &Judgement) -> u8 {
    match judgement {
        Judgement::Answered { block: false, .. } => 0,
        Judgement::Failed { .. } => 1,
        Judgement::Answered { block: true, .. } => 2,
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
        let judge = Arc::new(
            Judge::new(&config, "app", None, &Verdicts::new(None), Arc::new(Metrics::new())).unwrap(),
        );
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
