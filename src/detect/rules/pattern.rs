//! Patterns: from keywords to a regex, and from a regex over ordinary text to one over the view.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look, Repetition};

use crate::detect::normalise::fold::{fold, is_unspaced};

/// A regex for any of `keywords` as whole words in any case. A trailing `*` stands for any ending.
pub fn keyword_pattern(keywords: &[String]) -> String {
    let edge = |c: Option<char>| match c {
        Some(c) if regex_syntax::is_word_character(c) && !is_unspaced(c) => r"\b",
        _ => "",
    };
    let mut keywords: Vec<_> =
        keywords.iter().map(|word| word.trim()).filter(|word| !word.is_empty()).collect();
    // The first alternative that matches wins, and it should be the longest.
    keywords.sort_by_key(|keyword| std::cmp::Reverse(keyword.len()));
    let alternatives: Vec<_> = (keywords.into_iter())
        .map(|keyword| {
            let stem = keyword.strip_suffix('*').filter(|stem| !stem.is_empty());
            let text = stem.unwrap_or(keyword);
            let words: Vec<_> = text.split_whitespace().map(regex_syntax::escape).collect();
            let end = match (stem, edge(text.chars().last())) {
                (Some(_), _) if !text.ends_with(is_unspaced) => r"\w*",
                (_, end) => end,
            };
            format!("{}{}{end}", edge(text.chars().next()), words.join(r"\s+"))
        })
        .collect();
    match alternatives.is_empty() {
        true => r"[^\s\S]".into(),
        false => format!("(?i:{})", alternatives.join("|")),
    }
}

/// A built-in pattern as a regex over raw text: any case, and any white space for a space.
pub fn for_raw_text(pattern: &str) -> String {
    let mut raw = String::from("(?i)");
    let (mut depth, mut escaped) = (0_usize, false);
    for c in pattern.chars() {
        match c {
            _ if escaped => {}
            '[' => depth += 1,
            ']' => depth = depth.saturating_sub(1),
            ' ' if depth == 0 => {
                raw.push_str(r"(?:\s+)");
                continue;
            }
            _ => {}
        }
        escaped = c == '\\' && !escaped;
        raw.push(c);
    }
    raw
}

/// Rewrites a pattern for the view.
pub struct Folding {
    /// Leaves capitals as they are, so that a pattern that asks for them matches only the raw text.
    keep_capitals: bool,
    /// Whether all the pattern's letters are Latin, which lets `\b` take the fast ASCII form.
    pub latin: bool,
}

impl Folding {
    pub fn new(pattern: &str, keep_capitals: bool) -> Self {
        let is_latin = |c: char| matches!(c as u32, 0..0x2c0 | 0x1e00..0x1f00) || !c.is_alphabetic();
        Self { keep_capitals, latin: pattern.chars().all(is_latin) }
    }

    pub fn apply(&self, hir: &Hir) -> Hir {
        match hir.kind() {
            HirKind::Literal(literal) => self.literal(&String::from_utf8_lossy(&literal.0)),
            HirKind::Class(Class::Unicode(class)) => self.class(class),
            HirKind::Class(Class::Bytes(class)) => {
                class.to_unicode_class().map_or_else(|| hir.clone(), |class| self.class(&class))
            }
            HirKind::Look(Look::WordUnicode) if self.latin => Hir::look(Look::WordAscii),
            HirKind::Empty | HirKind::Look(_) => hir.clone(),
            HirKind::Repetition(repetition) => {
                let sub = self.apply(&repetition.sub);
                // The view never has two bytes of white space in a row.
                let once = is_gap(&sub) && repetition.min <= 1;
                let max = if once { Some(1) } else { repetition.max };
                Hir::repetition(Repetition { max, ..repetition.with(sub) })
            }
            HirKind::Capture(capture) => self.apply(&capture.sub),
            HirKind::Concat(parts) => Hir::concat(parts.iter().map(|part| self.apply(part)).collect()),
            HirKind::Alternation(parts) => {
                Hir::alternation(parts.iter().map(|part| self.apply(part)).collect())
            }
        }
    }

    fn fold_into(&self, c: char, text: &mut String) {
        match self.keep_capitals && c.is_uppercase() {
            true => text.push(c),
            false => text.extend(fold(c).chars()),
        }
    }

    fn literal(&self, text: &str) -> Hir {
        let mut folded = String::new();
        text.chars().for_each(|c| self.fold_into(c, &mut folded));
        let mut parts = Vec::new();
        for run in folded.as_bytes().chunk_by(|a, b| (*a <= b' ') == (*b <= b' ')) {
            parts.push(match run[0] {
                b'!'.. => Hir::literal(run),
                _ if run.contains(&b'\n') => Hir::literal(*b"\n"),
                _ => class_of([(' ', ' '), ('\n', '\n')]),
            });
        }
        Hir::concat(parts)
    }

    fn class(&self, class: &ClassUnicode) -> Hir {
        if class.iter().map(ClassUnicodeRange::len).sum::<usize>() > 2000 {
            return Hir::class(Class::Unicode(simplified(class)));
        }
        let chars = || class.iter().flat_map(|range| range.start()..=range.end());
        // A capital whose small letter is here too only says "in any case".
        let repeats = |c: char| c.is_uppercase() && c.to_lowercase().all(|lower| contains(class, lower));
        let (mut singles, mut others) = (Vec::new(), Vec::new());
        for c in chars().filter(|&c| !repeats(c)) {
            let mut folded = String::new();
            self.fold_into(c, &mut folded);
            match folded.parse::<char>() {
                Ok(' ') => singles.extend([(' ', ' '), ('\n', '\n')]),
                Ok(c) => singles.push((c, c)),
                Err(_) if folded.is_empty() || folded.contains(' ') => {}
                Err(_) => others.push(Hir::literal(folded.into_bytes())),
            }
        }
        others.extend((!singles.is_empty()).then(|| class_of(singles)));
        if others.is_empty() { Hir::empty() } else { Hir::alternation(others) }
    }
}

/// `\w` and `\W` have hundreds of ranges, which make automata large and slow to build. Beyond ASCII, a few
/// blocks of punctuation and symbols tell them apart well enough.
fn simplified(class: &ClassUnicode) -> ClassUnicode {
    if class.ranges().len() < 100 {
        return class.clone();
    }
    let mut beyond = ranges([('\u{80}', '\u{bf}'), ('\u{2000}', '\u{2bff}'), ('\u{3000}', '\u{3004}')]);
    beyond.union(&ranges([('\u{3008}', '\u{303f}'), ('\u{1f000}', '\u{1ffff}')]));
    let ascii = ranges([('\0', '\x7f')]);
    if contains(class, 'ж') {
        beyond.union(&ascii);
        beyond.negate();
    }
    let mut simple = class.clone();
    simple.intersect(&ascii);
    simple.union(&beyond);
    simple
}

fn is_gap(hir: &Hir) -> bool {
    match hir.kind() {
        HirKind::Literal(literal) => *literal.0 == *b"\n",
        HirKind::Class(Class::Unicode(class)) => class.iter().all(|range| range.end() <= ' '),
        _ => false,
    }
}

pub fn contains(class: &ClassUnicode, c: char) -> bool {
    class.iter().any(|range| (range.start()..=range.end()).contains(&c))
}

fn ranges(ranges: impl IntoIterator<Item = (char, char)>) -> ClassUnicode {
    ClassUnicode::new(ranges.into_iter().map(|(start, end)| ClassUnicodeRange::new(start, end)))
}

fn class_of(list: impl IntoIterator<Item = (char, char)>) -> Hir {
    Hir::class(Class::Unicode(ranges(list)))
}

#[cfg(test)]
mod tests {
    use regex::Regex;

    use super::*;

    #[test]
    fn keywords_are_whole_words_in_any_script() {
        let keywords =
            ["meth", "black market", "escort*", "c++", "毒品", "ยาเสพติด", "наркотик*"].map(String::from);
        let regex = Regex::new(&keyword_pattern(&keywords)).unwrap();
        for text in
            ["METH!", "a black\n market", "Escorts", "in C++.", "买毒品吗", "ซื้อยาเสพติดได้", "Наркотики"]
        {
            assert!(regex.is_match(text), "{text}");
        }
        for text in ["method", "methé", "black markets", "unescorted"] {
            assert!(!regex.is_match(text), "{text}");
        }
        assert!(!Regex::new(&keyword_pattern(&[" ".into()])).unwrap().is_match("any text"));
    }

    #[test]
    fn a_built_in_pattern_reads_raw_text() {
        let regex = Regex::new(&for_raw_text(r"\[buy[ -]a ?gun now")).unwrap();
        assert!(regex.is_match("[BUY-agun \n now"));
    }
}
