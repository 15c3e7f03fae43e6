//! Text files that travel inside a request, as bare base64 or as `data:` URLs.

use crate::wire::{
    json::{Encoding, Text, Value, decode_base64, unescape},
    strings::{is_one_token, spells_words},
};

/// How much of a payload is looked at for its header, and then to tell text from other data.
const HEAD: usize = 1_024;

/// A longer payload is not searched for words: a provider that cannot decode it refuses it.
const MAX_SEARCHED: usize = 4_096;

const TEXT_SUBTYPES: [&str; 6] = ["json", "xml", "yaml", "csv", "javascript", "toml"];
const TEXT_EXTENSIONS: [&str; 10] = ["txt", "md", "csv", "tsv", "json", "xml", "html", "yaml", "yml", "log"];

/// What a request says that a payload is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Declared {
    Text,
    /// An image, audio or video.
    Media,
    Nothing,
}

impl Declared {
    /// What the members of a part say, if they do.
    pub fn by(part: Value) -> Option<Self> {
        let is_text_file = |name: &str| {
            let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
            TEXT_EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(extension))
        };
        let by_type =
            ["media_type", "mime_type", "type"].into_iter().find_map(|key| Self::of(&part.word(key)));
        by_type.or_else(|| is_text_file(&part.word("filename")).then_some(Self::Text))
    }

    /// By a media type, or the type of a part.
    fn of(name: &str) -> Option<Self> {
        let name = name.split(';').next().unwrap_or_default().to_ascii_lowercase();
        if name.starts_with("text/") || TEXT_SUBTYPES.iter().any(|subtype| name.ends_with(subtype)) {
            return Some(Self::Text);
        }
        ["image", "audio", "video"].iter().any(|media| name.contains(media)).then_some(Self::Media)
    }
}

/// The content of a file, after any `data:` header.
pub(super) struct Payload<'j> {
    place: Text,
    /// As written, escapes and all.
    raw: &'j str,
    /// In lower case.
    header: Option<String>,
}

impl<'j> Payload<'j> {
    pub fn of(value: Value<'j>) -> Option<Self> {
        let place = value.string()?;
        let raw = &value.raw()[1..value.raw().len() - 1];
        let head = head(raw).to_ascii_lowercase();
        let comma = [",", r"\u002c"].into_iter().filter_map(|it| Some((head.find(it)?, it.len()))).min();
        Some(match comma.filter(|_| head.starts_with("data:")) {
            Some((at, length)) => Self {
                place: place.after(at + length),
                raw: &raw[at + length..],
                header: Some(unescape(&head["data:".len()..at])),
            },
            None => Self { place, raw, header: None },
        })
    }

    /// The payload as a place that reads decoded and is encoded again when edited, if it is a text file.
    pub fn text(&self, declared: Declared) -> Option<Text> {
        let declared = self.header.as_deref().and_then(Declared::of).unwrap_or(declared);
        if declared == Declared::Media || self.is_address() {
            return None;
        }
        if self.is_percent_encoded() {
            return Some(self.place.encoded(Encoding::Percent));
        }
        if !self.is_base64() {
            return None;
        }
        let start = decode_base64(&unescape(head(self.raw)));
        if start.starts_with(b"\xff\xfe") || start.starts_with(b"\xfe\xff") {
            return Some(self.place.encoded(Encoding::Base64Utf16));
        }
        (declared == Declared::Text || looks_like_text(&start)).then(|| self.place.encoded(Encoding::Base64))
    }

    /// Whether it is words as it stands, and no address or encoded file.
    pub fn is_prose(&self) -> bool {
        if self.is_address() || self.is_percent_encoded() {
            return false;
        }
        !self.is_base64() || (self.raw.len() <= MAX_SEARCHED && spells_words(&unescape(self.raw)))
    }

    /// The provider fetches it, so a mask on its signature would break the request.
    fn is_address(&self) -> bool {
        let scheme = head(self.raw).split_once(':').filter(|(_, rest)| rest.starts_with(['/', '\\']));
        self.header.is_none()
            && scheme.is_some_and(|(name, _)| name.bytes().all(|it| it.is_ascii_alphanumeric()))
    }

    fn is_percent_encoded(&self) -> bool {
        self.header.as_ref().is_some_and(|header| !header.contains("base64"))
    }

    fn is_base64(&self) -> bool {
        self.header.as_ref().map_or_else(|| is_one_token(self.raw), |header| header.contains("base64"))
    }
}

fn head(raw: &str) -> &str {
    &raw[..raw.floor_char_boundary(HEAD)]
}

/// At most one byte in ten is a control character or not UTF-8, which leaves room for older encodings.
fn looks_like_text(bytes: &[u8]) -> bool {
    let invalid: usize = bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum();
    let controls = bytes.iter().filter(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace()).count();
    !bytes.is_empty() && !bytes.starts_with(b"%PDF") && (invalid + controls) * 10 <= bytes.len()
}
