//! Email addresses, IBANs and card numbers.

use std::ops::Range;

use super::{
    format::{Recogniser, last_bytes, mentions},
    pattern_set::Candidate,
};

/// The letters of the scripts that part words with spaces. Unicode's own class would make the automata huge.
macro_rules! letters {
    () => {
        r"A-Za-z\x{c0}-\x{d6}\x{d8}-\x{f6}\x{f8}-\x{24f}\x{300}-\x{6ff}\x{900}-\x{dff}\x{1e00}-\x{1eff}"
    };
}

/// Chinese, Japanese and Korean text gives no sign of where an address begins, so only a few characters count.
macro_rules! ideographs {
    () => {
        r"[\x{4e00}-\x{9fff}\x{ac00}-\x{d7a3}]"
    };
}

pub(super) const ALL: &[Recogniser] = &[
    Recogniser {
        id: "personal-email",
        label: "email address",
        tag: "EMAIL",
        lead: "",
        value: concat!(
            concat!("(?:[0-9", letters!(), "](?:'?[0-9._%+", letters!(), "-])*|", ideographs!(), "{1,4})@"),
            concat!(r"(?:(?:[0-9", letters!(), "-]+|", ideographs!(), r"{1,8})\.)+"),
            concat!("(?:[", letters!(), "]{2,}|", ideographs!(), "{2})(?::[A-Za-z~/])?"),
        ),
        confirm: email,
    },
    Recogniser {
        id: "personal-iban",
        label: "IBAN",
        tag: "IBAN",
        lead: "",
        value: r"\b[A-Za-z]{2}[0-9]{2}(?:[ -]?[A-Za-z0-9]{4}){2,7}(?:[ -]?[A-Za-z0-9]{1,3})?",
        confirm: iban,
    },
    Recogniser {
        id: "personal-card",
        label: "card number",
        tag: "CARD",
        lead: "",
        // What follows is taken in too, to see whether the number goes on or is called a card.
        value: r"(?x)\b[2-6][0-9]{3}
            (?: [0-9]{9,15} | (?:[\ .-][0-9]{4}){3} (?:[\ .-]?[0-9]{1,3})? | [\ -][0-9]{4,6}[\ -][0-9]{4,7} )
            (?: [.,-][0-9] | [\ -/:-~]{0,24} )",
        confirm: card,
    },
];

/// Endings of files and of systemd's units, as in `logo@2x.png` and `getty@tty1.service`.
const NOT_DOMAINS: &[&str] = &[
    "png",
    "jpg",
    "jpeg",
    "svg",
    "webp",
    "gif",
    "avif",
    "js",
    "ts",
    "css",
    "json",
    "txt",
    "html",
    "yml",
    "yaml",
    "tgz",
    "gz",
    "conf",
    "service",
    "socket",
    "timer",
    "target",
    "mount",
    "slice",
    "scope",
    "path",
    "device",
    "localdomain",
];
/// Commands whose `user@host` is a login.
const REMOTE_COMMANDS: &[&str] = &["ssh", "scp", "sftp", "rsync", "mosh", "ssh-copy-id"];

fn email(found: &Candidate) -> Vec<Range<usize>> {
    let (address, remote_path) = found.value.split_once(':').unwrap_or((found.value, ""));
    let (user, domain) = address.split_once('@').unwrap_or_default();
    let ending = domain.rsplit('.').next().unwrap_or_default();
    let word_before = found.before.rsplit([' ', '\n', '"', '(']).next().unwrap_or_default();
    let is_in_url =
        word_before.rsplit_once("://").is_some_and(|(_, authority)| !authority.contains(['/', '?']));
    let mut arguments =
        last_bytes(found.before, 100).rsplit(['\n', '`']).next().unwrap_or_default().split(' ').rev();
    let is_argument = |word: &str| word.is_empty() || word.contains(|c: char| !c.is_ascii_alphabetic());
    let command = arguments.find(|word| REMOTE_COMMANDS.contains(word) || !is_argument(word));
    let is_login = user == "git"
        || matches!(remote_path, "~" | "/")
        || is_in_url
        || command.is_some_and(|word| REMOTE_COMMANDS.contains(&word));
    // `pkg@1.2.beta` names a version, and `a@b.dot(c)` multiplies matrices.
    let is_version =
        domain.trim_start_matches('v').split('.').take(2).all(|part| part.parse::<u32>().is_ok());
    let is_code = is_version
        || (found.next == Some('(') && user.len() <= 2)
        || NOT_DOMAINS.contains(&&*ending.to_ascii_lowercase());
    found.start_if(address.len(), !is_login && !is_code)
}

/// The length of an IBAN by country, from the registry of ISO 13616. `n` marks those that hold only digits and
/// whose code could begin a hash.
const IBAN_LENGTHS: &str = "AD24 AE23n AL28 AT20 AZ28 BA20n BE16n BG22 BH22 BI27 BR29 BY28 CH21 CR22 CY28 CZ24 DE22n \
    DJ27 DK18 DO28 EE20n EG29 ES24 FI18 FK18 FO18 FR27 GB22 GE22 GI23 GL18 GR27 GT28 HN28 HR21 HU28 IE22 IL23 IQ23 IS26 \
    IT27 JO30 KW30 KZ20 LB28 LC32 LI21 LT20 LU20 LV21 LY25 MC27 MD24 ME22 MK19 MN20 MR27 MT31 MU30 NI28 NL18 NO15 OM23 \
    PK24 PL28 PS29 PT25 QA29 RO24 RS22 RU33 SA24 SC31 SD18 SE24 SI19 SK24 SM27 SO23 ST25 SV28 TL23 TN24 TR26 UA29 VA22 \
    VG24 XK20 YE30";

/// The country's length and the mod-97 check. The candidate may have taken in a following word.
fn iban(found: &Candidate) -> Vec<Range<usize>> {
    let country = found.value[..2].to_ascii_uppercase();
    let Some(format) = IBAN_LENGTHS.split(' ').find_map(|entry| entry.strip_prefix(&country)) else {
        return Vec::new();
    };
    let length = format[..2].parse::<usize>().unwrap_or_default();
    let Some((last, _)) = found.value.match_indices(|c: char| c.is_ascii_alphanumeric()).nth(length - 1)
    else {
        return Vec::new();
    };
    let (opening, account) = found.value[..=last].split_at(4);
    let next = found.value[last + 1..].chars().next().or(found.next);
    let values = account.chars().chain(opening.chars()).filter_map(|c| c.to_digit(36));
    let rest = values.fold(0, |rest, value| (rest * if value < 10 { 10 } else { 100 } + value) % 97);
    let fits = !format.ends_with('n') || !account.contains(|c: char| c.is_ascii_alphabetic());
    found.start_if(last + 1, rest == 1 && fits && !next.is_some_and(|c| c.is_ascii_alphanumeric()))
}

const CARD_WORDS: &[&str] = &[
    "card",
    "visa",
    "master",
    "amex",
    "american express",
    "discover",
    "diners",
    "maestro",
    "unionpay",
    "jcb",
    "credit",
    "debit",
    "pay",
    "paid",
    "charge",
    "bill",
    "cc",
    "cvv",
    "cvc",
    "expir",
    "exp ",
    "exp:",
    "pan ",
    "pan:",
    "pan\"",
    "kart",
    "kredit",
    "cart",
    "tarjeta",
    "карт",
    "Карт",
    "カード",
    "卡",
    "카드",
];

/// One random number in ten passes the Luhn check. So a card must also have an issuer's prefix and length, stand
/// apart from other digits, and be written in a card's groups or near a word about cards.
fn card(found: &Candidate) -> Vec<Range<usize>> {
    let bytes = found.value.as_bytes();
    let separator = Some(bytes[4]).filter(|byte| !byte.is_ascii_digit());
    let goes_on = |at: &usize| {
        bytes[*at].is_ascii_digit()
            || (Some(bytes[*at]) == separator && bytes.get(at + 1).is_some_and(u8::is_ascii_digit))
    };
    let end = (0..bytes.len()).take_while(goes_on).count();
    // A short last group may be the month of the expiry date.
    let shorter = found.value[..end].rfind([' ', '-']).filter(|at| end - at <= 4);
    let is_card = |end: &usize| {
        let (number, after) = found.value.split_at(*end);
        let digits: Vec<_> = number.chars().filter_map(|c| c.to_digit(10)).collect();
        let is_named = || mentions(found.before, CARD_WORDS) || mentions(after, CARD_WORDS);
        let is_in_list = found.before.trim_end_matches(' ').ends_with(|c: char| c.is_ascii_digit());
        let is_years = digits.chunks(4).all(|group| matches!(group, [1, 9, ..] | [2, 0, ..]));
        // The numbers that issuers publish for testing, which is how people try this guard, repeat a few digits.
        let is_test_number = (0..10).filter(|digit| digits.contains(digit)).count() <= 4;
        let looks_it = (matches!(separator, Some(b' ' | b'-')) && !is_in_list) || is_test_number;
        has_issuer(&digits)
            && passes_luhn(&digits)
            && !is_years
            && !continues(found.before.chars().rev())
            && !continues(after.chars().chain(found.next))
            && (looks_it || is_named())
    };
    [Some(end), shorter].into_iter().flatten().find(is_card).map(|end| 0..end).into_iter().collect()
}

/// Whether the characters next to a number, nearest first, make it part of a longer number, a hash or an id.
pub(super) fn continues(mut neighbours: impl Iterator<Item = char>) -> bool {
    match (neighbours.next(), neighbours.next()) {
        (Some('.' | '-'), Some(beyond)) => beyond.is_ascii_digit(),
        (nearest, _) => nearest.is_some_and(|c| c.is_ascii_alphanumeric()),
    }
}

fn has_issuer(digits: &[u32]) -> bool {
    let prefix = digits.iter().take(4).fold(0, |number, digit| number * 10 + digit);
    match prefix {
        // Mir and Mastercard; Diners; American Express; JCB; Visa; Maestro, Discover, UnionPay and RuPay.
        2200..=2205 | 3528..=3589 => (16..=19).contains(&digits.len()),
        2221..=2720 | 5100..=5599 => digits.len() == 16,
        3000..=3059 | 3095 | 3600..=3699 | 3800..=3999 => (14..=19).contains(&digits.len()),
        3400..=3499 | 3700..=3799 => digits.len() == 15,
        4000..=4999 => matches!(digits.len(), 13 | 16 | 18 | 19),
        5000..=5099 | 5600..=6999 => (16..=19).contains(&digits.len()),
        _ => false,
    }
}

fn passes_luhn(digits: &[u32]) -> bool {
    let weigh =
        |(place, digit): (usize, &u32)| if place % 2 == 1 { digit * 2 % 10 + digit / 5 } else { *digit };
    digits.iter().rev().enumerate().map(weigh).sum::<u32>() % 10 == 0
}
