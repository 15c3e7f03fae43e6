use std::net::IpAddr;

use tokio::time::advance;

use super::*;
use crate::config::{Config, Settings};

const ANN: Caller = Caller {
    app: "default",
    key_id: "key",
    user: Some("ann"),
    address: IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)),
};
const ANONYMOUS: Caller = Caller { user: None, ..ANN };
const MINUTE: Duration = Duration::from_secs(60);

struct Fixture {
    limiter: Limiter,
    settings: Settings,
}

impl Fixture {
    fn new(toml: &str) -> Self {
        let settings = Config::parse(toml).unwrap().root;
        Self { limiter: Limiter::new(&settings.limits, Arc::new(Metrics::new())).unwrap(), settings }
    }

    async fn admit(&self, caller: Caller<'_>) -> Result<Permit, Denied> {
        self.limiter.admit(&caller, &self.settings.limits, &self.settings.strikes).await
    }

    /// Returns the lock-out that follows.
    async fn strike(&self, caller: Caller<'_>) -> Option<Duration> {
        self.limiter.strike_for(&caller, &self.settings.strikes, false, None).await;
        self.limiter.lockout(&caller, &self.settings.strikes).await
    }
}

#[test]
fn callers_share_a_counter_only_as_the_policy_says() {
    let from = |address: &str| Caller { address: address.parse().unwrap(), ..ANN };
    for (by, one, other, same) in [
        (By::Key, ANN, Caller { user: Some("bob"), ..ANN }, true),
        (By::Key, ANN, Caller { key_id: "other", ..ANN }, false),
        (By::Key, ANN, Caller { app: "travel", ..ANN }, false),
        (By::User, ANN, Caller { key_id: "other", ..ANN }, false),
        (By::User, ANN, Caller { key_id: "keya", user: Some("nn"), ..ANN }, false),
        (By::User, ANN, ANONYMOUS, false),
        (By::App, ANN, Caller { key_id: "other", ..ANONYMOUS }, true),
        (By::Address, ANN, from("::ffff:192.0.2.1"), true),
        (By::Address, ANN, from("192.0.2.2"), false),
        (By::Address, from("2001:db8::1"), from("2001:db8::2"), true),
        (By::Address, from("2001:db8::1"), from("2001:db8:0:1::1"), false),
    ] {
        assert_eq!(one.id(by) == other.id(by), same, "{by}: {other:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn limits_are_exact_under_concurrency() {
    for toml in ["limits.requests = { max = 50, window = '1h' }", "limits.concurrent = { max = 50 }"] {
        let fixture = Arc::new(Fixture::new(toml));
        let tasks =
            (0..400).map(|_| fixture.clone()).map(|f| tokio::spawn(async move { f.admit(ANN).await }));
        let results = futures_util::future::try_join_all(tasks).await.unwrap();
        assert_eq!(results.iter().flatten().count(), 50, "{toml}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_denied_request_counts_against_nothing() {
    let fixture = Fixture::new("[limits]\nrequests = { max = 2 }\nconcurrent = { max = 1 }");
    let first = fixture.admit(ANN).await.unwrap();
    assert_eq!(fixture.admit(ANN).await.err().unwrap().detail, "1 request at once per key");
    drop(first);
    fixture.admit(ANN).await.unwrap();
    let denied = Denied { locked_out: false, retry_after: MINUTE, detail: "2 requests in 1m per key".into() };
    assert_eq!(fixture.admit(ANN).await.err(), Some(denied));
    advance(MINUTE).await;
    fixture.admit(ANN).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_request_that_the_second_step_denies_counts_against_nothing() {
    let Fixture { limiter, settings: Settings { limits, strikes, .. } } =
        Fixture::new("[limits]\nrequests = { max = 2 }\nconcurrent = { max = 1 }");
    let before_body = async |caller| limiter.admit_before_body(&caller, &limits, &strikes).await;
    limiter.strike_for(&ANN, &strikes, true, None).await;
    assert!(before_body(ANN).await.err().unwrap().locked_out, "a header names the user in time");
    let mut denied = Vec::new();
    for _ in 0..5 {
        let mut permit = before_body(ANONYMOUS).await.unwrap();
        advance(Duration::from_secs(2)).await;
        assert!(limiter.admit_after_body(&mut permit, &ANN, &limits, &strikes).await.unwrap_err().locked_out);
        denied.push(permit);
    }
    for _ in 0..2 {
        let mut permit = before_body(ANONYMOUS).await.unwrap();
        limiter.admit_after_body(&mut permit, &ANONYMOUS, &limits, &strikes).await.unwrap();
    }
    assert_eq!(before_body(ANONYMOUS).await.err().unwrap().detail, "2 requests in 1m per key");
}

#[tokio::test(start_paused = true)]
async fn a_limit_by_user_counts_once_whichever_step_learns_the_user() {
    let Fixture { limiter, settings: Settings { limits, strikes, .. } } =
        Fixture::new("limits.requests = { max = 2, by = 'user' }");
    for (known_early, is_admitted) in [(ANN, true), (ANONYMOUS, true), (ANONYMOUS, false)] {
        let mut permit = limiter.admit_before_body(&known_early, &limits, &strikes).await.unwrap();
        assert_eq!(limiter.admit_after_body(&mut permit, &ANN, &limits, &strikes).await.is_ok(), is_admitted);
    }
}

#[tokio::test(start_paused = true)]
async fn the_same_text_is_one_strike_in_a_window() {
    let Fixture { limiter, settings: Settings { strikes, .. } } =
        Fixture::new("strikes = { max = 2, window = '10m' }");
    let is_locked_after = async |text: &str| {
        limiter.strike_for(&ANN, &strikes, false, Some(Fingerprint::of([text]))).await;
        limiter.lockout(&ANN, &strikes).await.is_some()
    };
    for _ in 0..15 {
        assert!(!is_locked_after("one").await);
        advance(MINUTE).await;
    }
    assert!(is_locked_after("another").await, "the repeated text earned a new strike after ten minutes");
}

#[tokio::test(start_paused = true)]
async fn tokens_are_charged_afterwards() {
    let fixture = Fixture::new("limits.tokens = { max = 100, by = 'user' }");
    for tokens in [99, u64::MAX] {
        let permit = fixture.admit(ANN).await.unwrap();
        permit.spend(tokens);
    }
    assert_eq!(fixture.admit(ANN).await.err().unwrap().detail, "100 tokens in 1m per user");
    fixture.admit(ANONYMOUS).await.unwrap();
    advance(MINUTE).await;
    fixture.admit(ANN).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_lockout_lasts_until_the_oldest_strike_leaves_the_window() {
    let fixture = Fixture::new("strikes = { max = 2, window = '10m' }");
    assert_eq!(fixture.strike(ANN).await, None);
    advance(4 * MINUTE).await;
    fixture.strike(ANN).await;
    let denied =
        Denied { locked_out: true, retry_after: 6 * MINUTE, detail: "2 blocked prompts in 10m".into() };
    assert_eq!(fixture.admit(ANN).await.err(), Some(denied));
    advance(6 * MINUTE).await;
    fixture.admit(ANN).await.unwrap();
    assert_eq!(fixture.strike(ANN).await, Some(4 * MINUTE));
}

#[tokio::test(start_paused = true)]
async fn strikes_need_somebody_to_blame_and_can_be_turned_off() {
    for (toml, caller, locked) in [
        ("strikes = { max = 1 }", ANONYMOUS, false),
        ("strikes = { max = 1 }", Caller { user: Some(""), ..ANN }, false),
        ("strikes = { max = 1, by = 'key' }", ANONYMOUS, true),
        ("strikes = { max = 1, by = 'address' }", ANONYMOUS, true),
        ("strikes = { max = 0 }", ANN, false),
        ("strikes = { max = 1, window = '0s' }", ANN, false),
    ] {
        assert_eq!(Fixture::new(toml).strike(caller).await.is_some(), locked, "{toml}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_clean_prompt_clears_strikes_only_if_asked() {
    for clears in [false, true] {
        let fixture = Fixture::new(&format!("strikes = {{ max = 2, clear_on_clean = {clears} }}"));
        fixture.strike(ANN).await;
        fixture.limiter.clean(&ANN, &fixture.settings.strikes).await;
        assert_eq!(fixture.strike(ANN).await.is_none(), clears);
    }
}

#[tokio::test(start_paused = true)]
async fn repeat_offenders_wait_longer_up_to_a_cap_and_are_forgiven_in_time() {
    let fixture = Fixture::new("strikes = { max = 1, window = '1m', escalation = 3, max_lockout = '20m' }");
    for minutes in [1, 3, 9, 20, 20] {
        assert_eq!(fixture.strike(ANN).await, Some(minutes * MINUTE));
        assert_eq!(fixture.strike(ANN).await, Some(minutes * MINUTE), "a straggler does not escalate");
        advance(minutes * MINUTE).await;
    }
    advance(20 * MINUTE).await;
    assert_eq!(fixture.strike(ANN).await, Some(MINUTE));
}

#[tokio::test(start_paused = true)]
async fn a_honeypot_locks_out_at_once_and_an_operator_can_unlock() {
    let Fixture { limiter, settings: Settings { strikes, .. } } = Fixture::new("");
    limiter.strike_for(&ANN, &strikes, true, None).await;
    assert_eq!(limiter.lockout(&ANN, &strikes).await, Some(10 * MINUTE));
    assert_eq!(limiter.lockouts().await, [LockedOut::from(&ANN)]);
    limiter.unlock(&ANN, &strikes).await;
    assert_eq!(limiter.lockout(&ANN, &strikes).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_million_user_ids_fill_no_table_and_flush_no_lockout() {
    let Fixture { limiter, settings: Settings { strikes, .. } } = Fixture::new("");
    limiter.strike_for(&ANN, &strikes, true, None).await;
    for nth in 0..1_000_000 {
        // One in five is locked out, which is twice as many as the table of lock-outs holds.
        limiter
            .strike_for(&Caller { user: Some(&nth.to_string()), ..ANN }, &strikes, nth % 5 == 0, None)
            .await;
    }
    assert!(limiter.0.local.offenders.len() <= 2 * local::CALLERS);
    for user in ["ann", "0", "999995"] {
        assert_eq!(limiter.lockout(&Caller { user: Some(user), ..ANN }, &strikes).await, Some(10 * MINUTE));
    }
}
