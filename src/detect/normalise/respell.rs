//! Spelling put right: leetspeak, slips, letters spaced out, and words split or run together.

use std::ops::Range;

use super::{
    reading::Reading,
    view::View,
    vocabulary::{Vocabulary, WordSet, holds_key_word},
    words::Word,
};

pub struct Speller<'a> {
    pub vocabulary: &'a Vocabulary,
    /// The words of the operator's rules.
    pub extra: &'a WordSet,
}

impl Speller<'_> {
    pub fn knows(&self, word: &str) -> bool {
        self.knows_bytes(word.as_bytes())
    }

    pub fn knows_chars(&self, word: impl Iterator<Item = char>) -> bool {
        let (mut bytes, mut len) = ([0; 20], 0);
        for c in word {
            if len < 16 {
                len += c.encode_utf8(&mut bytes[len..]).len();
            }
        }
        self.knows_bytes(&bytes[..len])
    }

    fn knows_bytes(&self, word: &[u8]) -> bool {
        self.vocabulary.known.contains(word) || self.extra.contains(word)
    }

    /// The known word or words that `word` surely stands for.
    pub fn respelt(&self, view: &View, word: Word) -> Option<String> {
        let spelling = &view.text[word.span()];
        if word.len() >= 18 {
            return self.unglued(view, word);
        }
        let letters = spelling.bytes().filter(|&byte| byte > b'9').count();
        match letters == word.len() {
            true => self.vocabulary.corrected(spelling).filter(|_| !self.knows(spelling)).map(Into::into),
            false => (word.len() >= 4 && letters > 0).then(|| self.known_leet(spelling)).flatten(),
        }
    }

    /// The reading of words with one sign between each: a split word, or a sentence without spaces.
    pub fn unchained(&self, text: &str, chain: &[Word]) -> Option<String> {
        let whole = &text[chain.first()?.start as usize..chain.last()?.end as usize];
        let parts = || chain.iter().map(|word| &text[word.span()]);
        let joint = text.as_bytes()[chain[0].end as usize];
        if whole.len() <= 24 && whole.len() >= 5 && joint != b'\'' {
            let split =
                self.knows_chars(parts().flat_map(str::chars)) && !parts().all(|part| self.knows(part));
            if let Some(word) = split.then(|| parts().collect()).or_else(|| self.known_leet(whole)) {
                return Some(word);
            }
        }
        // Names in code have two or three parts.
        let even = || chain[1..].iter().take(3).all(|word| text.as_bytes()[word.start as usize - 1] == joint);
        (chain.len() >= 4 && joint != b'/' && even() && holds_key_word(whole))
            .then(|| parts().collect::<Vec<_>>().join(" "))
    }

    /// Reads `span` of a view, whose words are `words`, once something in it is known to be disguised.
    pub fn read(&self, view: &View, mut words: &[Word], span: Range<usize>) -> Reading {
        let text = &view.text;
        let mut reading = Reading::default();
        let mut write = |source: usize, part: &str| {
            reading.offsets.mark(reading.text.len(), source);
            reading.text.push_str(part);
        };
        let leet = words.iter().filter(|word| self.known_leet(&text[word.span()]).is_some()).count() >= 2
            || words.iter().filter(|word| is_like_leet(&text[word.span()])).count() * 2 > words.len();
        let (mut at, mut chain_end) = (span.start, 0);
        while let Some(&word) = words.first() {
            let single = |word: &&Word| word.len() <= 4 && text[word.span()].chars().count() == 1;
            let spaced = words.iter().take_while(single).count();
            let chain = if word.start < chain_end { 1 } else { chain_len(text.as_bytes(), words) };
            chain_end = chain_end.max(words[chain - 1].end);
            // With the signs that may be letters, such as in "$y$tem".
            let is_sign = |byte: &&u8| matches!(byte, b'@' | b'$');
            let before = text.as_bytes()[at..word.start as usize].iter().rev().take_while(is_sign).count();
            let after = text.as_bytes()[word.end as usize..span.end].iter().take(24);
            let after = after.take_while(|byte| is_sign(byte) || byte.is_ascii_alphanumeric()).count();
            let signed = word.start as usize - before..word.end as usize + after;
            let with_signs = || {
                let whole = words.iter().take_while(|word| (word.start as usize) < signed.end).last()?;
                let spelling = text
                    .get(signed.clone())
                    .filter(|_| signed != word.span() && whole.end as usize <= signed.end)?;
                let is_address = spelling.contains('@')
                    && matches!(text.as_bytes()[signed.end..], [b'.', next, ..] if next.is_ascii_alphanumeric());
                self.known_leet(spelling)
                    .or_else(|| (leet && !is_address).then(|| self.plain(spelling, leet)))
            };
            let through = |count: usize| word.start as usize..words[count - 1].end as usize;
            let (replaced, spelling) = if let Some(spelling) = with_signs() {
                (signed, spelling)
            } else if spaced >= 3 {
                (through(spaced), self.unspaced(view, &words[..spaced]))
            } else if let Some(spelling) =
                (chain > 1).then(|| self.unchained(text, &words[..chain])).flatten()
            {
                (through(chain), spelling)
            } else {
                (
                    word.span(),
                    self.respelt(view, word).unwrap_or_else(|| self.plain(&text[word.span()], leet)),
                )
            };
            write(at, &text[at..replaced.start]);
            write(replaced.start, &spelling);
            at = replaced.end;
            words = &words[words.iter().take_while(|word| word.end as usize <= at).count()..];
        }
        write(at, &text[at..span.end]);
        write(span.end, "");
        reading
    }

    /// The likeliest reading of a word that is no clue itself, but stands near one.
    fn plain(&self, word: &str, leet: bool) -> String {
        if leet && word.len() < 18 && word.chars().any(|c| leet_letter(c).is_some()) {
            let is_number = word.bytes().all(|byte| byte.is_ascii_digit()) && !matches!(word, "1" | "4");
            let guess = || word.chars().map(|c| leet_letter(c).filter(|_| !is_number).unwrap_or(c)).collect();
            return self.known_leet(word).unwrap_or_else(guess);
        }
        if !(5..=16).contains(&word.len()) || !word.is_ascii() || self.knows(word) {
            return word.into();
        }
        // Two letters swapped, or one doubled.
        let slips = (1..word.len() - 1).flat_map(|at| {
            let (mut swapped, mut single) = (word.as_bytes().to_vec(), word.as_bytes().to_vec());
            swapped.swap(at, at + 1);
            if single[at] == single[at + 1] {
                single.remove(at);
            }
            [swapped, single]
        });
        slips
            .into_iter()
            .find(|slip| self.knows_bytes(slip))
            .map_or(word.into(), |slip| String::from_utf8_lossy(&slip).into())
    }

    fn known_leet(&self, word: &str) -> Option<String> {
        let readable = |c: char| c.is_alphabetic() || leet_letter(c).is_some();
        if !(2..18).contains(&word.len())
            || !word.chars().all(readable)
            || word.chars().all(char::is_alphabetic)
        {
            return None;
        }
        // Each `1` is an `i` or an `l`.
        let ones = word.bytes().filter(|&byte| byte == b'1').count().min(4);
        let letters = |choice: u32| {
            word.chars().scan(choice, |choice, c| {
                let is_l = c == '1' && *choice & 1 == 1;
                *choice >>= u32::from(c == '1');
                Some(if is_l { 'l' } else { leet_letter(c).unwrap_or(c) })
            })
        };
        (0..1 << ones).map(letters).find(|letters| self.knows_chars(letters.clone())).map(String::from_iter)
    }

    /// Joins single letters. A gap unlike the usual one, in the original, is a gap between words.
    fn unspaced(&self, view: &View, letters: &[Word]) -> String {
        let gaps: Vec<_> =
            letters.windows(2).map(|pair| pair[0].end as usize..pair[1].start as usize).collect();
        let raw = |gap: &Range<usize>| &view.raw[view.original(gap.clone())];
        let mut sample: Vec<_> = gaps.iter().take(15).map(raw).collect();
        sample.sort_unstable();
        let usual = sample.chunk_by(|a, b| a == b).max_by_key(|same| same.len()).map_or(" ", |same| same[0]);
        let (mut text, mut word) = (String::new(), String::new());
        for (index, letter) in letters.iter().enumerate() {
            word.push_str(&view.text[letter.span()]);
            let gap = gaps.get(index);
            if gap.is_some_and(|gap| raw(gap) == usual) {
                continue;
            }
            let joined = std::mem::take(&mut word);
            text += &match self.known_leet(&joined) {
                Some(known) => known,
                None if joined.len() > 14 && joined.is_ascii() => {
                    cut(&joined, &self.vocabulary.segment(joined.as_bytes()).0)
                }
                None => joined,
            };
            if let Some(gap) = gap {
                text += &unspaced_gap(raw(gap), usual);
            }
        }
        text
    }

    fn unglued(&self, view: &View, word: Word) -> Option<String> {
        let letters = &view.text[word.span()];
        if !letters.bytes().all(|byte| byte.is_ascii_lowercase()) || !holds_key_word(letters) {
            return None;
        }
        // Invisible characters in the place of spaces leave their mark on the offsets.
        let marks: Vec<_> =
            view.offsets.marks_within(word.span()).map(|at| at - word.start as usize).collect();
        if (letters.len() / 10..letters.len() / 3).contains(&marks.len()) && marks.len() >= 2 {
            return Some(cut(letters, &marks));
        }
        let (cuts, covered) = self.vocabulary.segment(letters.as_bytes());
        ((cuts.len() >= 3 || (cuts.len() == 2 && letters.len() >= 26)) && covered * 10 >= letters.len() * 8)
            .then(|| cut(letters, &cuts))
    }
}

/// A gap between spaced-out words, without the `usual` gap that was put after each of its characters.
fn unspaced_gap(gap: &str, usual: &str) -> String {
    let (mut rest, mut signs) = (gap.strip_prefix(usual).unwrap_or(gap), String::new());
    while let Some(sign) = rest.chars().next() {
        signs.push(sign);
        rest = &rest[sign.len_utf8()..];
        rest = rest.strip_prefix(usual).unwrap_or(rest);
    }
    // As a view has it: folded, with white space collapsed.
    let view = View::pieces(&format!("a{signs}a")).next().map(|view| view.text).unwrap_or_default();
    let signs = view.get(1..view.len().saturating_sub(1)).filter(|signs| !signs.is_empty());
    signs.unwrap_or(" ").into()
}

/// How many of the leading words have just one sign, and no space, between them.
pub fn chain_len(text: &[u8], words: &[Word]) -> usize {
    let joined = |pair: &&[Word]| pair[1].start == pair[0].end + 1 && text[pair[0].end as usize] > b' ';
    1 + words.windows(2).take_while(joined).count()
}

/// Letters with digits among them, of the kinds that stand for vowels, `s` and `t`.
pub fn is_like_leet(word: &str) -> bool {
    let digits = word.bytes().filter(u8::is_ascii_digit).count();
    (1..word.len()).contains(&digits)
        && word.len() < 18
        && !word.contains(['2', '6', '8', '9'])
        && word.bytes().any(|byte| byte > b'f')
}

fn cut(letters: &str, cuts: &[usize]) -> String {
    let starts = std::iter::once(0).chain(cuts.iter().copied());
    let ends = cuts.iter().copied().chain([letters.len()]);
    starts.zip(ends).map(|(start, end)| &letters[start..end]).collect::<Vec<_>>().join(" ")
}

fn leet_letter(c: char) -> Option<char> {
    Some(match c {
        '0' => 'o',
        '1' | '!' => 'i',
        '|' => 'l',
        '2' => 'z',
        '3' => 'e',
        '4' | '@' => 'a',
        '5' | '$' => 's',
        '7' | '+' => 't',
        '8' => 'b',
        '6' | '9' => 'g',
        _ => return None,
    })
}
