//! Text files as people save them: UTF-8 or UTF-16, with or without a byte-order mark.

use std::{
    io::{self, BufRead},
    path::Path,
};

/// Reads a whole text file. Every config, rule and data file comes in through here.
pub(crate) fn read_text(path: &Path) -> io::Result<String> {
    decode(std::fs::read(path)?)
}

/// Lines of text from a pipe or file. UTF-8 is read as it arrives, so that a caller can wait for each answer.
pub(crate) fn text_lines<'a>(
    mut input: impl BufRead + 'a,
) -> io::Result<impl Iterator<Item = io::Result<String>>> {
    let start = input.fill_buf()?;
    let input: Box<dyn BufRead + 'a> = if utf16_order(start).is_some() {
        let mut bytes = Vec::new();
        input.read_to_end(&mut bytes)?;
        Box::new(io::Cursor::new(decode(bytes)?))
    } else {
        Box::new(input)
    };
    Ok(input.lines().flat_map(|line| match line {
        // Concatenated files have a mark at the start of each, and old Mac files end lines in a bare CR.
        Ok(line) => {
            let line = line.strip_prefix('\u{feff}').unwrap_or(&line).trim_end_matches('\r');
            line.split('\r').map(|line| Ok(line.into())).collect()
        }
        Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {
            vec![Err(invalid("not UTF-8; save it as UTF-8"))]
        }
        Err(cause) => vec![Err(cause)],
    }))
}

/// A parser's complaint about a line, with the likely cause if the line looks pasted from a page or a chat.
pub(crate) fn with_likely_cause(complaint: impl std::fmt::Display, line: &str) -> String {
    let is_odd_space = |c: char| (c.is_whitespace() && !c.is_ascii()) || crate::text::is_invisible(c);
    let cause = match line.trim_matches([' ', '\t']) {
        line if line.starts_with("```") => "remove this Markdown fence",
        "[" => "write one object on each line, with no array around them",
        line if line.contains(is_odd_space) => "the line has a no-break or invisible space; type it again",
        line if line.contains(['“', '”', '‘', '’']) => "the line has curly quotes; use straight ones",
        _ => return complaint.to_string(),
    };
    format!("{complaint} ({cause})")
}

fn decode(bytes: Vec<u8>) -> io::Result<String> {
    let text = match utf16_order(&bytes) {
        Some(unit) => {
            let (pairs, odd) = bytes.as_chunks::<2>();
            let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
            text.ok().filter(|_| odd.is_empty()).ok_or_else(|| invalid("broken UTF-16; save it as UTF-8"))?
        }
        None => String::from_utf8(bytes).map_err(|cause| {
            let valid = &cause.as_bytes()[..cause.utf8_error().valid_up_to()];
            let line = memchr::memchr_iter(b'\n', valid).count() + 1;
            invalid(&format!("line {line} is not UTF-8; save the file as UTF-8"))
        })?,
    };
    if text.contains('\0') {
        return Err(invalid("it holds NUL bytes, so it is binary or UTF-32; save it as UTF-8"));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Our formats all start with ASCII, so a zero byte gives unmarked UTF-16 away.
fn utf16_order(start: &[u8]) -> Option<fn([u8; 2]) -> u16> {
    match start {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(u16::from_be_bytes),
        _ => None,
    }
}

fn invalid(message: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [
            "\u{feff}a = \"é\"\r\nb\n".into(),
            "a = \"é\"\rb\r".into(),
            utf16("\u{feff}a = \"é\"\r\nb\r\n", u16::to_le_bytes),
            utf16("\u{feff}a = \"é\"\nb\n", u16::to_be_bytes),
            utf16("a = \"é\"\nb\n", u16::to_le_bytes),
        ] {
            let lines: Vec<_> = text_lines(&bytes[..]).unwrap().map(Result::unwrap).collect();
            assert_eq!(lines, ["a = \"é\"", "b"]);
            assert_eq!(decode(bytes).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn the_marks_of_pasting_are_named() {
        for (toml, expected) in [
            ("```toml\nmode = 'monitor'\n```", "Markdown fence)"),
            ("\nmode\u{a0}= 'monitor'\n", "no-break or invisible space; type it again)"),
            ("mode = “monitor”", "use straight ones)"),
            ("mode = 'watch' # it’s a comment", "expected one of: enforce, monitor"),
            ("detect.block_at = '0.7'", "expected a number, without quotes"),
        ] {
            let error = crate::Config::parse(toml).unwrap_err().to_string();
            assert!(error.ends_with(expected), "{error}");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a\nb = \"\xe9\"".into()).unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8; save the file as UTF-8");
    }
}
