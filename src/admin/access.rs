//! Who may use the dashboard and the API: the admin token, and sessions signed with it.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use jiff::Timestamp;
use ring::{
    hmac,
    rand::{self, SystemRandom},
};

use super::exchange::Failure;

const COOKIE: &str = "promptgate_session";
const SESSION_SECONDS: i64 = 12 * 3_600;
/// A page on another origin cannot send this header without a preflight, and no preflight is granted.
const SAME_ORIGIN_HEADER: &str = "x-promptgate-dashboard";

/// Sessions are signed instead of stored, so they hold on every replica that has the same token.
pub struct Access {
    key: hmac::Key,
    /// The token's own signature. Checking a guess against it takes the same time however near the guess is.
    proof: hmac::Tag,
    generated: Option<String>,
    secure: bool,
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
        Self { key, proof, generated: configured.is_none().then_some(token), secure }
    }

    pub fn generated(&self) -> Option<&str> {
        self.generated.as_deref()
    }

    pub fn is_token(&self, guess: &str) -> bool {
        hmac::verify(&self.key, format!("token {}", guess.trim()).as_bytes(), self.proof.as_ref()).is_ok()
    }

    /// Admits the token as a Bearer token, or a session. A session changes things only from our own page.
    pub fn check(&self, method: &Method, headers: &HeaderMap) -> Result<(), Failure> {
        let authorization = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let bearer = authorization.and_then(|value| str::from_utf8(value).ok()?.split_once(' '));
        if bearer.is_some_and(|(scheme, token)| scheme.eq_ignore_ascii_case("bearer") && self.is_token(token))
        {
            return Ok(());
        }
        // Other programs on this host share the cookie jar, and their cookies may hold any bytes.
        let lines = headers.get_all(header::COOKIE).into_iter();
        let cookies = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut sessions = cookies
            .filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(COOKIE)?.strip_prefix('='));
        match sessions.any(|session| self.is_session(session, Timestamp::now().as_second())) {
            true if method.is_safe() => Ok(()),
            true => check_same_origin(headers),
            false => Err(Failure::unauthorized("send the admin token as `Authorization: Bearer TOKEN`")),
        }
    }

    /// The `Set-Cookie` value that starts a session.
    pub fn sign_in(&self) -> Option<HeaderValue> {
        self.cookie(&self.session(Timestamp::now().as_second() + SESSION_SECONDS), SESSION_SECONDS)
    }

    pub fn sign_out(&self) -> Option<HeaderValue> {
        self.cookie("", 0)
    }

    fn cookie(&self, value: &str, seconds: i64) -> Option<HeaderValue> {
        let secure = if self.secure { "; Secure" } else { "" };
        format!("{COOKIE}={value}; Path=/admin; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}")
            .parse()
            .ok()
    }

    fn session(&self, end: i64) -> String {
        format!("v1.{end}.{}", BASE64.encode(hmac::sign(&self.key, format!("session v1.{end}").as_bytes())))
    }

    fn is_session(&self, session: &str, now: i64) -> bool {
        let Some((claim, signature)) = session.rsplit_once('.') else { return false };
        let signature = BASE64.decode(signature).unwrap_or_default();
        let end = claim.strip_prefix("v1.").and_then(|end| end.parse::<i64>().ok());
        hmac::verify(&self.key, format!("session {claim}").as_bytes(), &signature).is_ok()
            && end.is_some_and(|end| now < end)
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
        assert!(
            access.is_session(&session, 99) && Access::new(Some("one\n"), false).is_session(&session, 99)
        );
        assert!(!access.is_session(&session, 100));
        assert!(!access.is_session(&session.replacen("100", "900", 1), 99));
        assert!(!Access::new(Some("two"), false).is_session(&session, 99));
    }

    #[test]
    fn a_blank_token_is_replaced_by_a_generated_one() {
        let access = Access::new(Some(" "), true);
        assert!(!access.is_token("") && access.is_token(access.generated().unwrap()));
        assert_ne!(access.generated(), Access::new(None, true).generated());
        assert!(access.sign_in().unwrap().to_str().unwrap().ends_with("; Secure"));
    }
}
