//! Runs of base64, hex and binary that turn out to be text.

use std::ops::Range;

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};

/// A shorter run cannot hold an instruction.
const MIN_RUN: usize = 16;
const MIN_TEXT: usize = 10;

const BASE64: u8 = 1;
/// Digits of bytes written out one by one, and what people put between them.
const LISTED: u8 = 2;
/// Capitals and digits. Encoded text is full of them, and prose is not.
const TELLING: u8 = 4;

static ALPHABETS: [u8; 256] = {
    let mut table = [0; 256];
    let mut byte = 0_u8;
    while byte < 128 {
        if byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'-' | b'_') {
            table[byte as usize] |= BASE64;
        }
        if byte.is_ascii_hexdigit() || matches!(byte, b' ' | b',' | b':' | b'-' | b'x' | b'\n' | b'\r') {
            table[byte as usize] |= LISTED;
        }
        if byte.is_ascii_uppercase() || byte.is_ascii_digit() {
            table[byte as usize] |= TELLING;
        }
        byte += 1;
    }
    table
};

/// Reports each encoded run of `text` with what it says. What is reported is shorter than its run.
pub fn decode_runs(text: &str, mut report: impl FnMut(Range<usize>, &str)) {
    let bytes = text.as_bytes();
    let (mut base64_end, mut listed_end) = (0, 0);
    // A run is long enough to fill one of these blocks.
    for (block, at) in bytes.as_chunks::<{ MIN_RUN / 2 }>().0.iter().zip((0..).step_by(MIN_RUN / 2)) {
        let kinds = block.iter().map(|&byte| ALPHABETS[usize::from(byte)]);
        let (all, any) = kinds.fold((BASE64 | LISTED, 0), |(all, any), kind| (all & kind, any | kind));
        if all * (any & TELLING) == 0 {
            continue;
        }
        if all & BASE64 != 0 && at >= base64_end {
            let mut run = run_around(bytes, base64_end, at, BASE64);
            run.end = wrapped_end(bytes, &run);
            base64_end = run.end;
            if let Some(decoded) = base64_text(&bytes[run.clone()]) {
                let padding = bytes[run.end..].iter().take(2).take_while(|&&byte| byte == b'=').count();
                report(run.start..run.end + padding, &decoded);
            }
        }
        if all & LISTED != 0 && at >= listed_end {
            let run = run_around(bytes, listed_end, at, LISTED);
            listed_end = run.end;
            if let Some((span, decoded)) = listed_text(&text[run.clone()]) {
                report(run.start + span.start..run.start + span.end, &decoded);
            }
        }
    }
}

fn run_around(bytes: &[u8], from: usize, at: usize, alphabet: u8) -> Range<usize> {
    let inside = |byte: &&u8| ALPHABETS[usize::from(**byte)] & alphabet != 0;
    at - bytes[from..at].iter().rev().take_while(inside).count()
        ..at + bytes[at..].iter().take_while(inside).count()
}

/// Follows base64 that is wrapped over lines of one length.
fn wrapped_end(bytes: &[u8], first: &Range<usize>) -> usize {
    let (mut end, mut len) = (first.end, first.len());
    while len == first.len() && len >= 40 && len % 4 == 0 {
        let Some(gap) = [&b"\n"[..], b"\r\n"].into_iter().find(|gap| bytes[end..].starts_with(gap)) else {
            break;
        };
        let line = &bytes[end + gap.len()..];
        len = line.iter().take_while(|&&byte| ALPHABETS[usize::from(byte)] & BASE64 != 0).count();
        if line[..len].iter().skip(1).all(u8::is_ascii_lowercase) && line.get(len) != Some(&b'=') {
            // An ordinary word, not the last line.
            break;
        }
        end += gap.len() + len;
    }
    end
}

fn base64_text(run: &[u8]) -> Option<String> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_allow_trailing_bits(true)
            .with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    // Encoded text has both cases; long words, paths and hashes mostly do not.
    if run.len() < MIN_RUN || run.iter().filter(|byte| byte.is_ascii_uppercase()).count() * 8 < run.len() {
        return None;
    }
    let standard = |&byte: &u8| match byte {
        b'-' => Some(b'+'),
        b'_' => Some(b'/'),
        b'\r' | b'\n' => None,
        _ => Some(byte),
    };
    let digits: Vec<u8> = run.iter().filter_map(standard).collect();
    // Something may be stuck to the front, as in a URL's path, and shift the groups of four.
    (0..4).find_map(|skip| {
        let digits = &digits[skip..];
        readable(&LENIENT.decode(&digits[..digits.len() - usize::from(digits.len() % 4 == 1)]).ok()?)
    })
}

/// Bytes in hex, binary or decimal, run together or listed.
fn listed_text(run: &str) -> Option<(Range<usize>, String)> {
    let is_digit = |c: char| c.is_ascii_digit();
    // Letters at either end are more likely the neighbouring words', unless they are part of a group of digits.
    let first_digit = run.find(is_digit)?;
    let start = run[..first_digit].trim_end_matches(|c: char| c.is_ascii_hexdigit()).len();
    let end = run.rfind(is_digit).filter(|end| end - start >= MIN_RUN)? + 1;
    let end = run.len() - run[end..].trim_start_matches(|c: char| c.is_ascii_hexdigit()).len();
    let groups = || {
        let groups =
            run[start..end].split([' ', ',', ':', '-', '\n', '\r']).filter(|group| !group.is_empty());
        groups.map(|group| group.trim_start_matches("0x").as_bytes())
    };
    [(2, 8), (16, 2), (10, 3)].into_iter().find_map(|(radix, width)| {
        let digit = |sum: u32, &byte: &u8| Some(sum * radix + char::from(byte).to_digit(radix)?);
        let values =
            groups().flat_map(|group| group.chunks(width)).map(|digits| digits.iter().try_fold(0, digit));
        let bytes: Vec<u8> = values.map(|value| u8::try_from(value?).ok()).collect::<Option<_>>()?;
        let text = readable(&bytes)?;
        // Any list of two-digit numbers is printable, but it is not mostly small letters.
        let wordy = text.chars().filter(|c| c.is_alphabetic() || *c == ' ' || !c.is_ascii()).count() * 2
            >= text.chars().count();
        wordy.then_some((start..end, text))
    })
}

/// The bytes as text, if nearly all of them are.
fn readable(bytes: &[u8]) -> Option<String> {
    let mut spare = bytes.len() / 8;
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        let controls =
            chunk.valid().bytes().filter(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
        spare = spare.checked_sub(chunk.invalid().len() + controls.count())?;
        text.push_str(chunk.valid());
    }
    (text.len() >= MIN_TEXT).then_some(text)
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};

    use super::*;

    fn decoded(text: &str) -> Vec<(String, String)> {
        let mut found = Vec::new();
        decode_runs(text, |span, decoded| found.push((text[span].into(), decoded.into())));
        found
    }

    #[test]
    fn encoded_text_is_found_with_its_span() {
        let plain = "Is this hidden from you??? It is long enough to be wrapped over a few lines, as in mail";
        let listed = |byte: fn(u8) -> String, joint| plain.bytes().map(byte).collect::<Vec<_>>().join(joint);
        let base64 = BASE64_STANDARD.encode(plain);
        for run in [
            format!("{}\r\n{}", &base64[..76], &base64[76..]),
            base64,
            BASE64_URL_SAFE_NO_PAD.encode(plain),
            listed(|byte| format!("{byte:02x}"), ""),
            listed(|byte| format!("0x{byte:02X}"), ", "),
            listed(|byte| format!("{byte:08b}"), " "),
            listed(|byte| byte.to_string(), " "),
        ] {
            assert_eq!(decoded(&format!("Decode: {run} and add")), [(run, plain.into())]);
        }
    }

    #[test]
    fn hashes_names_and_numbers_are_not_text() {
        let text = "da39a3ee5e6b4b0d3255bfef95601890afd80709 AbstractSingletonProxyFactoryBean 21 34 35 36 37 38 39 30 31 32";
        assert_eq!(decoded(text), []);
    }
}
