//! Which strings of a request or reply are text, and which are opaque.

use super::json;

/// How much of a tool's name picks the rules for its texts. It is read again for each of them.
pub const MAX_TOOL_NAME: usize = 256;

/// The longest id that is remembered. Some proxies pack their routing state into it.
pub const MAX_ID: usize = 4_096;

/// Whether a string under `key` is an id, a blob or a credential: never read as text, and never edited.
///
/// Apart from encrypted and secret fields, the value must look the part, so that a key's name cannot hide prose.
pub fn is_opaque(key: &str, value: json::Value) -> bool {
    let has_no_prose = || value.str().is_some_and(|text| is_one_token(&text));
    match key {
        "authorization" | "authorization_token" => value.string().is_some(),
        "id" | "type" | "object" | "model" | "role" | "status" | "obfuscation" | "system_fingerprint"
        | "service_tier" | "finish_reason" | "stop_reason" | "media_type" | "data" | "file_data"
        | "partial_image_b64" | "b64_json" | "signature" | "thought_signature" => has_no_prose(),
        _ if key.starts_with("encrypted_") => value.string().is_some(),
        _ => (key.ends_with("_id") || value.raw().starts_with("\"data:")) && has_no_prose(),
    }
}

/// ASCII without spaces, since some scripts need none. Base64 may be wrapped, in lines longer than words.
fn is_one_token(text: &str) -> bool {
    let bytes = text.as_bytes();
    bytes.is_ascii()
        && memchr::memchr2(b' ', b'\t', bytes).is_none()
        && memchr::memchr2_iter(b'\n', b'\r', bytes).count() <= bytes.len() / 30
}

/// Visits every string at or below `value` that is not opaque.
pub fn each_string<'j>(key: &str, value: json::Value<'j>, visit: &mut impl FnMut(json::Text)) {
    if value.is_scalar() || is_opaque(key, value) {
        return;
    }
    if let Some(text) = value.string() {
        return visit(text);
    }
    value.items().for_each(|item| each_string("", item, visit));
    value.members().for_each(|(key, value)| each_string(&key, value, visit));
}
