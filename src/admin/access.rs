//! Who may use the dashboard and the API: the admin token, and sessions signed with it.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use jiff::Timestamp;
use moka::sync::Cache;
use ring::{
    hmac,
    rand::{self, SystemRandom},
};
use tokio::time::timeout;

use super::exchange::Failure;
use crate::audit::Audit;

const COOKIE: &str = "promptgate_session";
const SESSION_SECONDS: i64 = 12 * 3_600;
const MAX_SESSIONS: usize = 4;
const SIGN_OUT_TIMEOUT: Duration = Duration::from_secs(10);
const FAILING_STORE_TIMEOUT: Duration = Duration::from_secs(1);
/// A page on another origin cannot send this header without a preflight, and no preflight is granted.
const SAME_ORIGIN_HEADER: &str = "x-promptgate-dashboard";

/// Sessions are signed instead of stored, so they hold on every replica that has the same token.
pub struct Access {
    key: hmac::Key,
    /// The token's own signature. Checking a guess against it takes the same time however near the guess is.
    proof: hmac::Tag,
    generated: Option<String>,
    secure: bool,
    /// Browsers do not keep cookies apart by port, so gateways with different tokens use different names.
    cookie_name: String,
    signed_out: Cache<String, ()>,
}

struct Session {
    /// What the cookie claims, without the signature.
    id: String,
    end: i64,
}

impl Access {
    pub fn new(configured: Option<&str>, secure: bool) -> Self {
        let configured = configured.map(str::trim).filter(|token| !token.is_empty());
        if configured.is_some_and(|token| token.len() < 16) {
            tracing::warn!("PROMPTGATE_ADMIN_TOKEN is short enough to guess; use 16 characters or more");
        }
        let token = configured.map_or_else(random_token, Into::into);
        let key = hmac::Key::new(hmac::HMAC_SHA256, token.as_bytes());
        let proof = hmac::sign(&key, format!("token {token}").as_bytes());
        let cookie_name =
            format!("{COOKIE}_{}", BASE64.encode(&hmac::sign(&key, b"cookie name").as_ref()[..6]));
        let signed_out = Cache::builder().time_to_live(Duration::from_secs(SESSION_SECONDS as u64)).build();
        Self { key, proof, generated: configured.is_none().then_some(token), secure, cookie_name, signed_out }
    }

    pub fn generated(&self) -> Option<&str> {
        self.generated.as_deref()
    }

    pub fn is_token(&self, guess: &str) -> bool {
        hmac::verify(&self.key, format!("token {}", guess.trim()).as_bytes(), self.proof.as_ref()).is_ok()
    }

    /// Admits the token as a Bearer token, or a session. A session changes things only from our own page.
    pub async fn check(&self, method: &Method, headers: &HeaderMap, audit: &Audit) -> Result<(), Failure> {
        let authorization = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let bearer = authorization.and_then(|value| str::from_utf8(value).ok()?.split_once(' '));
        if bearer.is_some_and(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer") && self.is_token(token))
        {
            return Ok(());
        }
        for session in self.sessions(headers) {
            if !self.is_signed_out(&session, audit).await {
                return if method.is_safe() { Ok(()) } else { check_same_origin(headers) };
            }
        }
        Err(Failure::unauthorized("send the admin token as `Authorization: Bearer TOKEN`"))
    }

    /// The `Set-Cookie` value that starts a session.
    pub fn sign_in(&self) -> Option<HeaderValue> {
        self.cookie(&self.session(Timestamp::now().as_second() + SESSION_SECONDS), SESSION_SECONDS)
    }

    /// Ends the request's sessions on every replica that shares the store, and gives the `Set-Cookie` value that
    /// removes the cookie. A caller with no session is not told the cookie's name.
    pub async fn sign_out(&self, headers: &HeaderMap, audit: &Audit) -> Option<HeaderValue> {
        let sessions = self.sessions(headers);
        for Session { id, end } in &sessions {
            self.signed_out.insert(id.clone(), ());
            let Ok(store) = audit.store() else { continue };
            if !matches!(timeout(SIGN_OUT_TIMEOUT, store.sign_out(id, *end)).await, Ok(Ok(()))) {
                tracing::warn!(
                    "a sign-out could not be stored, so it holds only on this replica, until a restart"
                );
            }
        }
        self.cookie("", 0).filter(|_| !sessions.is_empty())
    }

    /// A store that fails does not shut the operator out of the page that says so.
    async fn is_signed_out(&self, session: &Session, audit: &Audit) -> bool {
        if self.signed_out.contains_key(&session.id) {
            return true;
        }
        let Ok(store) = audit.store() else { return false };
        let patience = if audit.problem().is_some() { FAILING_STORE_TIMEOUT } else { SIGN_OUT_TIMEOUT };
        matches!(timeout(patience, store.is_signed_out(&session.id)).await, Ok(Ok(true)))
    }

    fn cookie(&self, value: &str, seconds: i64) -> Option<HeaderValue> {
        let (name, secure) = (&self.cookie_name, if self.secure { "; Secure" } else { "" });
        format!("{name}={value}; Path=/admin; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}")
            .parse()
            .ok()
    }

    /// The random part tells apart sessions that began in the same second.
    fn session(&self, end: i64) -> String {
        let claim = format!("v1.{end}.{:016x}", fastrand::u64(..));
        format!("{claim}.{}", BASE64.encode(hmac::sign(&self.key, format!("session {claim}").as_bytes())))
    }

    /// The request's sessions that we signed and that have not run out.
    fn sessions(&self, headers: &HeaderMap) -> Vec<Session> {
        // Other programs on this host share the cookie jar, and their cookies may hold any bytes.
        let lines = headers.get_all(header::COOKIE).into_iter();
        let cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let pairs = cookies.filter_map(|pair| str::from_utf8(pair).ok()?.trim().split_once('='));
        let ours = pairs.filter(|(name, _)| name.starts_with(COOKIE));
        ours.filter_map(|(_, value)| self.verify(value, Timestamp::now().as_second()))
            .take(MAX_SESSIONS)
            .collect()
    }

    fn verify(&self, cookie: &str, now: i64) -> Option<Session> {
        let (claim, signature) = cookie.rsplit_once('.')?;
        hmac::verify(&self.key, format!("session {claim}").as_bytes(), &BASE64.decode(signature).ok()?)
            .ok()?;
        let end = claim.strip_prefix("v1.")?.split('.').next()?.parse().ok()?;
        (now < end).then(|| Session { id: claim.into(), end })
    }
}

/// SameSite is not enough: to a browser, another port of this host is the same site.
pub fn check_same_origin(headers: &HeaderMap) -> Result<(), Failure> {
    let site = headers.get("sec-fetch-site");
    match headers.contains_key(SAME_ORIGIN_HEADER) && site.is_none_or(|site| site == "same-origin") {
        true => Ok(()),
        false => Err(Failure::new(
            StatusCode::FORBIDDEN,
            "cross_site",
            "a session works only from the dashboard itself; programs send the Bearer token",
        )),
    }
}

fn random_token() -> String {
    let bytes: [u8; 24] =
        rand::generate(&SystemRandom::new()).expect("the system gives no randomness").expose();
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_holds_until_its_end_and_only_under_its_token() {
        let access = Access::new(Some("one"), false);
        let session = access.session(100);
        let holds =
            |token, session: &str, now| Access::new(Some(token), false).verify(session, now).is_some();
        assert!(holds("one", &session, 99) && holds("one\n", &session, 99));
        assert!(!holds("one", &session, 100));
        assert!(!holds("one", &session.replacen("100", "900", 1), 99));
        assert!(!holds("two", &session, 99));
        assert_ne!(session, access.session(100));
    }

    #[test]
    fn a_blank_token_is_replaced_by_a_generated_one() {
        let access = Access::new(Some(" "), true);
        assert!(!access.is_token("") && access.is_token(access.generated().unwrap()));
        assert_ne!(access.generated(), Access::new(None, true).generated());
        assert!(access.sign_in().unwrap().to_str().unwrap().ends_with("; Secure"));
    }
}
