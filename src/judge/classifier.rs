//! A classifier that the operator serves, such as Prompt Guard 2.
//!
//! A text is cut into overlapping windows, and the windows of all the new texts of a request are scored in shared
//! batches. A window is much to cut for one sentence. So the sentences of a window that blocks are scored in a second
//! round, and in a third the window without the worst of them: if that is clean, only they are reported.

use std::{ops::Range, sync::Arc};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use super::{
    endpoint::Endpoint,
    scores,
    verdicts::{Key, Scored, Store, Verdicts},
    windows::{sentences, windows},
};
use crate::{
    config::{self, Problem},
    telemetry::Metrics,
};

/// For the new texts of one request.
const MAX_WINDOWS: usize = 4_096;
/// Of the windows of one text that block, how many are narrowed down to sentences.
const MAX_NARROWED: usize = 8;
const LOOKUPS_AT_ONCE: usize = 64;

pub struct RemoteClassifier {
    pub config: config::RemoteClassifier,
    endpoint: Endpoint,
    verdicts: Store<Scored>,
    /// Stands for the settings on which a verdict depends.
    identity: Key,
    concurrency: Semaphore,
    metrics: Arc<Metrics>,
}

pub struct TextToScore<'a> {
    pub text: &'a str,
    /// Whether a passage would be cut from it, so that its exact place matters.
    pub is_cut: bool,
}

type Outcome<T> = Result<T, String>;

impl RemoteClassifier {
    pub fn new(
        config: &config::RemoteClassifier,
        verdicts: &Verdicts,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Problem> {
        let config::RemoteClassifier { url, model, labels, window, warn_at, block_at, .. } = config;
        let identity =
            format!("classifier {url} {model:?} {labels:?} {} {} {}", window.0, warn_at.0, block_at.0);
        metrics.remote_classifier_cached(0);
        Ok(Self {
            endpoint: Endpoint::new(url.0.clone(), config.api_key_env.as_ref(), config.ca_file.as_deref())?,
            verdicts: verdicts.scored.clone(),
            identity: Key::of(&[identity.as_bytes()]),
            concurrency: Semaphore::new((config.concurrency.get() as usize).min(Semaphore::MAX_PERMITS)),
            config: config.clone(),
            metrics,
        })
    }

    /// For each text, the stretches that score `warn_at` or more, and why some of it was not scored, within the
    /// timeout. Texts that come first are served first.
    pub async fn score(&self, texts: &[TextToScore<'_>]) -> Vec<(Scored, Option<String>)> {
        let deadline = Instant::now() + self.config.timeout.0;
        let key = |it: &TextToScore| Key::of(&[&self.identity.0, &[it.is_cut.into()], it.text.as_bytes()]);
        let mut stored = Vec::new();
        for some in texts.chunks(LOOKUPS_AT_ONCE) {
            stored.extend(join_all(some.iter().map(|text| self.verdicts.get(key(text)))).await);
        }
        self.metrics.remote_classifier_cached(stored.iter().flatten().count() as u64);

        let (size, mut room) = (self.config.window.0, MAX_WINDOWS);
        let (mut all_windows, mut inputs) = (Vec::new(), Vec::new());
        for (TextToScore { text, .. }, stored) in texts.iter().zip(&stored) {
            let own: Vec<_> =
                windows(text, size, size / 4).take(if stored.is_some() { 0 } else { room }).collect();
            inputs.extend(own.iter().map(|window| &text[window.clone()]));
            room -= own.len();
            all_windows.push(own);
        }
        let mut scores = self.score_all(&inputs, deadline).await.into_iter();
        let scored: Vec<Vec<_>> =
            all_windows.into_iter().map(|own| own.into_iter().zip(&mut scores).collect()).collect();
        let conclusions = texts.iter().zip(stored).zip(scored).map(|((text, stored), scored)| async move {
            match stored {
                Some(stored) => (stored, None),
                None => self.conclude(text, key(text), scored, deadline).await,
            }
        });
        join_all(conclusions).await
    }

    /// The verdict on one text from its windows' scores. It is kept only if all of the text was scored.
    async fn conclude(
        &self,
        &TextToScore { text, is_cut }: &TextToScore<'_>,
        key: Key,
        scored: Vec<(Range<usize>, Outcome<f32>)>,
        deadline: Instant,
    ) -> (Scored, Option<String>) {
        let is_whole = scored.last().is_some_and(|(window, _)| window.end == text.len());
        let error = scored.iter().find_map(|(_, score)| score.clone().err());
        let error = error.or((!is_whole).then(|| "the request has too much text to score".into()));
        let doubted = scored.into_iter().filter_map(|(window, score)| Some((window, score.ok()?)));
        let mut doubted: Scored = doubted
            .filter(|(_, score)| *score >= self.config.warn_at.0.min(self.config.block_at.0))
            .collect();

        let blocking = doubted.iter_mut().filter(|(_, score)| is_cut && *score >= self.config.block_at.0);
        let narrow = async |(window, _): &mut (Range<usize>, f32)| {
            if let Some(narrower) = self.narrow(text, window.clone(), deadline).await {
                *window = narrower;
            }
        };
        join_all(blocking.take(MAX_NARROWED).map(narrow)).await;
        match error {
            None => (self.verdicts.put(key, doubted).await, None),
            error => (doubted, error),
        }
    }

    /// The part of a window without which it is clean, if its sentences' own scores show one.
    async fn narrow(&self, text: &str, window: Range<usize>, deadline: Instant) -> Option<Range<usize>> {
        let sentences = Some(sentences(text, window.clone())).filter(|all| all.len() > 1)?;
        let inputs: Vec<_> = sentences.iter().map(|sentence| &text[sentence.clone()]).collect();
        let scores: Vec<f32> =
            self.score_all(&inputs, deadline).await.into_iter().collect::<Outcome<_>>().ok()?;
        let blocks = |score: &f32| *score >= self.config.block_at.0;
        let worst =
            sentences[scores.iter().position(blocks)?].start..sentences[scores.iter().rposition(blocks)?].end;
        let rest = [&text[window.start..worst.start], &text[worst.end..window.end]].concat();
        let score = self.score_all(&[&rest], deadline).await.pop()?.ok()?;
        (!blocks(&score)).then_some(worst)
    }

    /// One result for each input. A request keeps no more batches waiting than the server is sent at once.
    async fn score_all(&self, inputs: &[&str], deadline: Instant) -> Vec<Outcome<f32>> {
        // Servers refuse an empty input, and some trim white space first.
        let is_blank = |input: &str| input.trim().is_empty();
        let sent: Vec<_> = inputs.iter().copied().filter(|input| !is_blank(input)).collect();
        let batches: Vec<_> = sent
            .chunks(self.config.batch.get() as usize)
            .map(|batch| self.score_batch(batch, deadline))
            .collect();
        let batches: Vec<_> =
            stream::iter(batches).buffered(self.config.concurrency.get() as usize).collect().await;
        let mut scores = batches.into_iter().flatten();
        inputs
            .iter()
            .filter_map(|input| if is_blank(input) { Some(Ok(0.0)) } else { scores.next() })
            .collect()
    }

    async fn score_batch(&self, batch: &[&str], deadline: Instant) -> Vec<Outcome<f32>> {
        let (started, late) = (Instant::now(), || format!("no answer within {}", self.config.timeout));
        if started >= deadline {
            return vec![Err(late()); batch.len()];
        }
        let call = async {
            let _permit = self.concurrency.acquire().await;
            match self.endpoint.post(&scores::request(&self.config, batch)).await? {
                (status, reply) if status.is_success() => {
                    scores::read(&reply, &self.config.labels, batch.len())
                }
                // The body is left out: it may quote the key or the text.
                (status, _) => Err(format!("it answered {status}")),
            }
        };
        let scores = timeout_at(deadline, call).await.unwrap_or_else(|_| Err(late()));
        self.metrics.remote_classifier(scores.is_ok(), batch.len() as u64, started.elapsed());
        scores
            .map_or_else(|error| vec![Err(error); batch.len()], |scores| scores.into_iter().map(Ok).collect())
    }
}
