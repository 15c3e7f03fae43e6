//! The ways in which a JSON string carries a text file.

use base64::{
    Engine, alphabet,
    engine::{GeneralPurpose, general_purpose::PAD_INDIFFERENT},
};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&alphabet::STANDARD, PAD_INDIFFERENT.with_decode_allow_trailing_bits(true));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Base64,
    /// Base64 of UTF-16 that begins with a byte order mark.
    Base64Utf16,
    Percent,
}

impl Encoding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Base64 => "base64",
            Self::Base64Utf16 => "base64, UTF-16",
            Self::Percent => "percent",
        }
    }

    /// Bytes that are not text become U+FFFD, so that one of them cannot hide the rest.
    pub fn decode(self, encoded: &str) -> String {
        match self {
            Self::Base64 => String::from_utf8(decode_base64(encoded))
                .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()),
            Self::Base64Utf16 => {
                let bytes = decode_base64(encoded);
                let unit =
                    if bytes.starts_with(b"\xfe\xff") { u16::from_be_bytes } else { u16::from_le_bytes };
                let units: Vec<_> = bytes.as_chunks::<2>().0.iter().skip(1).map(|pair| unit(*pair)).collect();
                String::from_utf16_lossy(&units)
            }
            Self::Percent => percent_decode_str(encoded).decode_utf8_lossy().into_owned(),
        }
    }

    pub fn encode(self, text: &str) -> String {
        match self {
            Self::Base64 => BASE64.encode(text),
            Self::Base64Utf16 => {
                let units = [0xfeff].into_iter().chain(text.encode_utf16());
                BASE64.encode(units.flat_map(u16::to_le_bytes).collect::<Vec<_>>())
            }
            Self::Percent => utf8_percent_encode(text, NON_ALPHANUMERIC).to_string(),
        }
    }
}

/// Decodes as the most forgiving server would: either alphabet, stray characters, and padding anywhere or nowhere.
pub fn decode_base64(encoded: &str) -> Vec<u8> {
    let digit = |byte: u8| match byte {
        b'+' | b'-' => Some(b'+'),
        b'/' | b'_' => Some(b'/'),
        _ => byte.is_ascii_alphanumeric().then_some(byte),
    };
    let mut bytes = Vec::new();
    for stretch in encoded.split('=') {
        let mut digits: Vec<_> = stretch.bytes().filter_map(digit).collect();
        if digits.len() % 4 == 1 {
            digits.pop();
        }
        bytes.extend(BASE64.decode(digits).unwrap_or_default());
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_encoding_gives_back_its_text() {
        for encoding in [Encoding::Base64, Encoding::Base64Utf16, Encoding::Percent] {
            assert_eq!(encoding.decode(&encoding.encode("Olá, 🙂 100%\n")), "Olá, 🙂 100%\n");
        }
        assert_eq!(Encoding::Base64Utf16.decode("/v8ASABp"), "Hi");
    }

    #[test]
    fn sloppy_base64_is_read_whole() {
        assert_eq!(Encoding::Base64.decode("SGk=\r\nIH Ro!ZXJlPz8_"), "Hi there???");
        assert_eq!(Encoding::Base64.decode("SGn/IQ"), "Hi\u{fffd}!");
    }
}
