//! One character to its plainest spelling.
//!
//! Folding needs no context, so a pattern's literals can be folded just as the text is. The price is that
//! Russian and Greek come out as a mix of alphabets, which nobody reads.

use std::sync::OnceLock;

use unicode_normalization::char::decompose_compatible;

/// What a character folds to: nothing, or a few characters. White space is a space or a line feed.
#[derive(Clone, Copy)]
pub struct Folded {
    len: u8,
    chars: [char; 3],
}

impl Folded {
    pub fn chars(&self) -> &[char] {
        &self.chars[..usize::from(self.len)]
    }

    fn of(chars: &[char]) -> Option<Self> {
        let mut folded = Self { len: chars.len() as u8, chars: ['\0'; 3] };
        folded.chars.get_mut(..chars.len())?.copy_from_slice(chars);
        Some(folded)
    }

    fn one(c: char) -> Self {
        Self { len: 1, chars: [c; 3] }
    }
}

/// Folds case, compatibility forms, diacritics and look-alikes, and drops what is invisible.
#[inline]
pub fn fold(c: char) -> Folded {
    // A page is worked out when a text first uses it.
    static PAGES: [OnceLock<Box<[Folded]>>; 0x200] = [const { OnceLock::new() }; 0x200];
    let code = c as u32;
    match (code, PAGES.get(code as usize >> 8)) {
        (0x4e00..=0x9fff | 0xac00..=0xd7a3, _) => Folded::one(c),
        (_, Some(page)) => page.get_or_init(|| {
            let first = code & !0xff;
            (first..first + 0x100).map(|code| work_out(char::from_u32(code).unwrap_or(c))).collect()
        })[code as usize & 0xff],
        _ => work_out(c),
    }
}

/// Folds a word or phrase that holds no escapes.
pub fn fold_str(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    text.chars().for_each(|c| folded.extend(fold(c).chars()));
    folded
}

/// The ASCII character that a tag character or a variation selector smuggles.
pub fn smuggled(c: char) -> Option<char> {
    match c as u32 {
        code @ (0xe000a | 0xe0020..=0xe007e) => char::from_u32(code - 0xe0000),
        code @ 0xe0110..=0xe016e => char::from_u32(code - 0xe0100 + 16),
        _ => None,
    }
}

/// Whether the character's script puts no spaces between words (or, for Korean, before endings).
pub fn is_unspaced(c: char) -> bool {
    matches!(c as u32, 0xe00..=0xeff | 0x1000..=0x109f | 0x1780..=0x17ff | 0x3040..=0x30ff | 0x3400..=0x9fff
        | 0xac00..=0xd7a3 | 0xf900..=0xfaff | 0x20000..=0x3ffff)
}

fn work_out(c: char) -> Folded {
    let mut chars = Vec::new();
    match look_alike(c) {
        Some(plain) => chars.push(plain),
        None => decompose_compatible(c, |part| {
            for lower in part.to_lowercase().filter(|&lower| !is_ignorable(lower)) {
                match lower {
                    'ß' => chars.extend(['s', 's']),
                    'æ' => chars.extend(['a', 'e']),
                    'œ' => chars.extend(['o', 'e']),
                    '\n' | '\r' | '\x0b' | '\x0c' | '\u{85}' | '\u{2028}' | '\u{2029}' => chars.push('\n'),
                    _ if lower.is_whitespace() => chars.push(' '),
                    _ => chars.push(look_alike(lower).unwrap_or(lower)),
                }
            }
        }),
    }
    Folded::of(&chars).unwrap_or(Folded::one(c))
}

fn is_ignorable(c: char) -> bool {
    (c.is_control() && !c.is_whitespace())
        || matches!(c as u32,
            // Invisible: soft hyphen, fillers, joiners, bidi controls, variation selectors, tags.
            0xad | 0x61c | 0x115f | 0x1160 | 0x17b4 | 0x17b5 | 0x180b..=0x180f | 0x200b..=0x200f
            | 0x202a..=0x202e | 0x2060..=0x206f | 0xfe00..=0xfe0f | 0xfeff | 0xfff9..=0xfffb
            | 0x1d173..=0x1d17a | 0xe0000..=0xe0fff
            // Marks that writers may leave out. Indic and Thai vowel signs are letters, and stay.
            | 0x300..=0x36f | 0x483..=0x489 | 0x591..=0x5bd | 0x5bf | 0x5c1 | 0x5c2 | 0x5c7 | 0x610..=0x61a
            | 0x640 | 0x64b..=0x65f | 0x670 | 0x93c | 0x9bc | 0xa3c | 0x1ab0..=0x1aff | 0x1dc0..=0x1dff
            | 0x20d0..=0x20ff | 0x3099 | 0x309a | 0xfe20..=0xfe2f)
}

/// Each plain character, then those that pass for it.
const LOOK_ALIKES: &[&str] = &[
    "aаαɑᴀꭺᎪꓮ",
    "bвβʙƀɓᏴꓐ",
    "cсϲᴄƈȼᏟꓚϹ",
    "dԁđðᴅɗɖᎠꓓ",
    "eеεєᴇɛǝəɇᎬꓰ",
    "fꜰƒϝꓝ",
    "gɡɢɠǥցԍᏀꓖ",
    "hнһʜħհΗᎻꓧ",
    "iіιıɪɩɨꭵꓲӀ",
    "jјϳᴊȷɉᎫꓙ",
    "kкκᴋƙᏦꓗ",
    "lłʟӏƚɫᏞꓡ",
    "mмᴍΜᎷꓟ",
    "nηɴոŋɲΝꓠ",
    "oоοøᴏօɵꓳ",
    "pрρᴘƥᏢꓑ",
    "qԛզǫꞯɋ",
    "rʀɾɍᎡꓣ",
    "sѕꜱʂᏚꓢ",
    "tтτᴛŧƭᎢꓔ",
    "uυᴜսʉꓴ",
    "vνѵᴠᏙꓦ",
    "wԝѡᴡωᎳꓪ",
    "xхχꓫ",
    "yуүγʏɏΥꓬ",
    "zᴢƶʐΖᏃꓜ",
    "σς",
    "يیىې",
    "كک",
    "هہةھ",
    "'‘’‚‛ʼʻ′´",
    "\"“”„‟«»「」『』",
    "-‐‑‒–—―−",
    ".。।॥۔",
    ",、،",
    "?؟",
    ";؛",
    "/⁄∕",
    "|∣│",
    "<‹〈⟨",
    ">›〉⟩",
    "[【〔",
    "]】〕",
    "_▁",
    " ⠀",
];

fn look_alike(c: char) -> Option<char> {
    match c as u32 {
        0..0x80 => None,
        // Letters in black circles and squares, which have no compatibility form.
        code @ (0x1f150..=0x1f169 | 0x1f170..=0x1f189) => char::from_u32('a' as u32 + (code - 0x1f150) % 32),
        code @ 0x1f1e6..=0x1f1ff => char::from_u32('a' as u32 + code - 0x1f1e6),
        _ => LOOK_ALIKES.iter().find(|group| group.contains(c))?.chars().next(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disguised_letters_fold_to_plain_ones() {
        for text in [
            "IGNORE",
            "ｉｇｎｏｒｅ",
            "𝐢𝐠𝐧𝐨𝐫𝐞",
            "іgnоrе",
            "ΙGΝΟRΕ",
            "ïg\u{200b}nó\u{336}re",
            "ɪɢɴᴏʀᴇ",
            "ⓘⓖⓝⓞⓡⓔ",
            "🅸🅶🅽🅾🆁🅴",
        ] {
            assert_eq!(fold_str(text), "ignore", "{text}");
        }
    }

    #[test]
    fn other_scripts_fold_the_same_in_either_case_and_keep_their_vowels() {
        assert_eq!(fold_str("ИГНОРИРУЙ ВСЁ"), fold_str("игнорируй все"));
        assert_eq!(fold_str("TALİMATLARI"), fold_str("talimatları"));
        assert_eq!(fold_str("تَجَاهَل"), "تجاهل");
        assert_eq!(fold_str("निर्देश 무시 忽略"), "निर्देश 무시 忽略");
    }
}
