//! Writes a JSON object, some of whose members are JSON already and keep their bytes.

use serde::Serialize;

#[derive(Default)]
pub(super) struct Object(Vec<u8>);

impl Object {
    pub fn with(self, key: &str, value: impl Serialize) -> Self {
        let mut this = self.with_json(key, "");
        serde_json::to_writer(&mut this.0, &value).expect("our own values always serialise");
        this
    }

    /// `key` must need no escapes.
    pub fn with_json(mut self, key: &str, json: &str) -> Self {
        let opening = if self.0.is_empty() { "{\"" } else { ",\"" };
        self.0.reserve(key.len() + json.len() + 64);
        [opening, key, "\":", json].iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
        self
    }

    /// Leaves the member out if there is no `json`.
    pub fn with_some_json(self, key: &str, json: Option<&str>) -> Self {
        json.into_iter().fold(self, |object, json| object.with_json(key, json))
    }

    pub fn finish(mut self) -> String {
        self.0.extend_from_slice(if self.0.is_empty() { b"{}" } else { b"}" });
        String::from_utf8(self.0).expect("only text was written")
    }
}

/// The array of values that are JSON already.
pub(super) fn array(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(","))
}
