//! Webhooks for chosen events, rate-limited and off the request path.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::Full;
use serde_json::{Value, json};
use tokio::{
    runtime::Handle,
    sync::Semaphore,
    time::{Instant, sleep, timeout},
};

use super::{Metrics, distinct, name, score, text_preview};
use crate::{
    config::{Alert, AlertFormat, Problem, WebhookUrl},
    event::Event,
    net::{ClientOptions, HttpClient, causes},
    sync::lock,
    window::Window,
};

const TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(4)];
/// Deliveries under way to one webhook.
const MAX_UNDER_WAY: usize = 32;
/// Slack refuses a section of more than 3,000 characters.
const SLACK_SECTION: usize = 2_900;

pub struct Alerts {
    hooks: ArcSwap<Vec<Arc<Hook>>>,
    runtime: Handle,
    metrics: Arc<Metrics>,
}

struct Hook {
    config: Alert,
    url: WebhookUrl,
    client: HttpClient,
    allowance: Arc<Allowance>,
}

/// The part of a webhook that outlives a reload.
struct Allowance {
    sent: Mutex<Window>,
    suppressed: AtomicU64,
    places: Arc<Semaphore>,
}

impl Alerts {
    /// Must be called inside the runtime. There are no webhooks until `configure`.
    pub fn start(metrics: Arc<Metrics>) -> Self {
        Self { hooks: ArcSwap::default(), runtime: Handle::current(), metrics }
    }

    /// Replaces the webhooks, or on an error keeps the old ones.
    pub fn configure(&self, alerts: &[Alert]) -> Result<(), Problem> {
        let old = self.hooks.load();
        let hooks = alerts.iter().map(|config| {
            let unchanged = old.iter().find(|hook| hook.config == *config);
            Hook::new(config, unchanged.map(|hook| hook.allowance.clone())).map(Arc::new)
        });
        self.hooks.store(Arc::new(hooks.collect::<Result<_, _>>()?));
        Ok(())
    }

    /// Never waits.
    pub fn send(&self, event: &Event) {
        for hook in self.hooks.load().iter().filter(|hook| hook.config.events.contains(&event.decision.kind))
        {
            let Allowance { sent, suppressed, places } = &*hook.allowance;
            let max = hook.config.per_minute.get().into();
            let place = places.clone().try_acquire_owned().ok();
            let Some(place) =
                place.filter(|_| lock(sent).take(Instant::now(), max, Duration::from_secs(60)).is_ok())
            else {
                suppressed.fetch_add(1, Relaxed);
                self.metrics.alert("suppressed");
                continue;
            };
            let body = body(&hook.config, event, suppressed.swap(0, Relaxed)).to_string();
            let (hook, metrics) = (hook.clone(), self.metrics.clone());
            self.runtime.spawn(async move {
                let result = hook.deliver(body.into()).await;
                if let Err(cause) = &result {
                    tracing::warn!(webhook = ?hook.url, cause, "an alert was not delivered");
                }
                metrics.alert(if result.is_ok() { "sent" } else { "failed" });
                drop(place);
            });
        }
    }
}

impl Hook {
    fn new(config: &Alert, allowance: Option<Arc<Allowance>>) -> Result<Self, Problem> {
        let url: WebhookUrl = match (&config.url, &config.url_env) {
            (Some(url), None) => url.clone(),
            (None, Some(variable)) => variable
                .read()?
                .parse()
                .map_err(|cause| Problem::at(&variable.0, format!("{}: {cause}", variable.0)))?,
            _ => return Err(Problem::at("alerts", "an alert needs either `url` or `url_env`")),
        };
        let client =
            ClientOptions { ca_file: config.ca_file.as_deref(), ..ClientOptions::new(&url.0) }.build()?;
        let allowance = allowance.unwrap_or_else(|| {
            let places = Arc::new(Semaphore::new(MAX_UNDER_WAY));
            Arc::new(Allowance { sent: Mutex::default(), suppressed: 0.into(), places })
        });
        Ok(Self { config: config.clone(), url, client, allowance })
    }

    async fn deliver(&self, body: Bytes) -> Result<(), String> {
        let mut pauses = RETRY_AFTER.into_iter();
        loop {
            let request = Request::post(&self.url.0).header(header::CONTENT_TYPE, "application/json");
            let request = request.body(Full::new(body.clone())).map_err(|cause| causes(&cause))?;
            let (cause, passing) = match timeout(TIMEOUT, self.client.request(request)).await {
                Ok(Ok(response)) => match response.status() {
                    status if status.is_success() => return Ok(()),
                    status => (
                        format!("it answered {status}"),
                        status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
                    ),
                },
                Ok(Err(cause)) => (causes(&cause), true),
                Err(_) => ("it did not answer in time".into(), true),
            };
            sleep(pauses.next().filter(|_| passing).ok_or(cause)?).await;
        }
    }
}

/// `suppressed` is the number of alerts left out since the last one.
fn body(config: &Alert, event: &Event, suppressed: u64) -> Value {
    let decision = &event.decision;
    let labels = distinct(event, |finding| &finding.label);
    let alert = json!({
        "version": 1,
        "time": event.time,
        "request_id": name(&event.request_id),
        "app": event.app,
        "route": name(&event.route),
        "model": event.model.as_deref().map(name),
        "user": event.user.as_deref().map(name),
        "address": event.address,
        "type": decision.kind,
        "direction": decision.direction,
        "action": decision.action,
        "blocked": decision.blocked,
        "category": decision.category,
        "score": score(event),
        "risk": decision.risk,
        "rules": distinct(event, |finding| &finding.rule),
        "labels": labels,
        "detail": decision.detail.as_deref().map(name),
        "preview": text_preview(event, config.preview_chars),
        "suppressed": suppressed,
    });
    if config.format == AlertFormat::Json {
        return alert;
    }

    // The headline is read as markup, so nothing from a client goes in it.
    let mut headline =
        format!("promptgate: {} in app {}", decision.kind.as_str().replace('_', " "), event.app);
    if !labels.is_empty() {
        headline += &format!(" ({})", labels.join(", "));
    }
    if suppressed > 0 {
        headline += &format!("; {suppressed} earlier alerts were left out");
    }
    let details = ["request_id", "user", "address", "model", "risk", "detail", "preview"]
        .map(|key| alert[key].as_str().map(|value| format!("{}: {value}\n", key.replace('_', " "))));
    let [headline, details] = [headline, details.into_iter().flatten().collect()].map(|text| {
        let text = text.trim_end().replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        text[..text.floor_char_boundary(SLACK_SECTION)].to_owned()
    });
    let section =
        |text| json!({"type": "section", "text": {"type": "plain_text", "text": text, "emoji": false}});
    json!({
        "text": headline,
        "blocks": [section(&headline), section(&details)],
        "unfurl_links": false,
        "unfurl_media": false,
    })
}

#[cfg(test)]
mod tests {
    use super::{super::sample_event, *};

    #[test]
    fn hostile_text_stays_text_in_slack() {
        let config = Alert { format: AlertFormat::Slack, preview_chars: 9_000, ..Alert::default() };
        let message = body(&config, &sample_event(&"<!channel> <http://x.test|*pay*> &".repeat(300)), 3);
        assert_eq!(
            message["text"],
            "promptgate: blocked in app default (instruction override); 3 earlier alerts were left out"
        );
        let details = &message["blocks"][1]["text"];
        assert_eq!(details["type"], "plain_text");
        let text = details["text"].as_str().unwrap();
        assert!(text.contains("user: &lt;!channel&gt;") && !text.contains(['<', '>']) && text.len() < 3_000);
    }

    #[test]
    fn flagged_text_can_be_kept_out() {
        let event = Event { user: None, model: None, ..sample_event("private words") };
        for format in [AlertFormat::Json, AlertFormat::Slack] {
            let sent = |preview_chars| {
                body(&Alert { format, preview_chars, ..Alert::default() }, &event, 0).to_string()
            };
            assert!(sent(200).contains("private words") && !sent(0).contains("private"));
        }
    }

    #[tokio::test]
    async fn an_alert_needs_one_url_and_never_shows_it() {
        let alerts = Alerts::start(Arc::new(Metrics::new()));
        assert!(alerts.configure(&[Alert::default()]).unwrap_err().message.contains("`url` or `url_env`"));
        assert_eq!(format!("{:?}", "https://hooks.test/secret".parse::<WebhookUrl>().unwrap()), "hooks.test");
        assert!(!"hooks.test/secret".parse::<WebhookUrl>().unwrap_err().contains("secret"));
    }
}
