//! Which headers cross the gateway.

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// A header value made of the gateway's own ASCII text.
pub(super) fn own_value(text: &str) -> HeaderValue {
    HeaderValue::from_str(text).expect("our own header values are printable ASCII")
}

/// Removes what belongs to one connection: the fixed set, and whatever any `Connection` line names.
/// The length goes too, since the body's own is sent.
pub(super) fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let lines = headers.get_all(header::CONNECTION).iter();
    let named = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let named = named.map(<[u8]>::trim_ascii).filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    // If a peer could name `Content-Encoding` here, its compressed body would go on unread and unlabelled.
    let named = named
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .filter(|name| name != header::CONTENT_ENCODING);
    let fixed = headers.keys().filter(|name| {
        matches!(
            name.as_str(),
            "connection" | "keep-alive" | "proxy-connection" | "proxy-authenticate" | "proxy-authorization" | "te"
                | "trailer" | "transfer-encoding" | "upgrade" | "content-length" | "host" | "expect"
                // These would send a client round the gateway, or the upstream to another route.
                | "alt-svc" | "x-http-method-override" | "x-http-method" | "x-method-override" | "x-original-url"
                | "x-rewrite-url" | "x-forwarded-host"
        )
    });
    for name in named.chain(fixed.cloned()).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Removes what describes a body's exact bytes, which decoding or an edit changes.
pub(super) fn strip_body_description(headers: &mut HeaderMap) {
    let stale = headers.keys().filter(|name| {
        matches!(name.as_str(), "content-encoding" | "content-md5" | "content-digest" | "digest" | "range")
    });
    for name in stale.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// The protocol that a request wants to switch to. An offer of `h2c` is only an offer, and is ignored.
pub(super) fn wanted_upgrade(headers: &HeaderMap) -> Option<&HeaderValue> {
    headers.get(header::UPGRADE).filter(|protocol| !protocol.as_bytes().eq_ignore_ascii_case(b"h2c"))
}

pub(super) fn is_websocket(protocols: &HeaderValue) -> bool {
    protocols
        .as_bytes()
        .split(|byte| b",/".contains(byte))
        .any(|name| name.trim_ascii().eq_ignore_ascii_case(b"websocket"))
}

pub(super) fn is_event_stream(headers: &HeaderMap) -> bool {
    let content_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.as_bytes().first_chunk::<17>());
    content_type.is_some_and(|start| start.eq_ignore_ascii_case(b"text/event-stream"))
}

pub(super) fn request_id() -> String {
    format!("req_{:024x}", fastrand::u128(..1 << 96))
}
