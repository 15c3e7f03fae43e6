//! Tells a real secret from what stands in for one: placeholders, variables, names and tutorial values.

use base64::{Engine, engine::general_purpose::STANDARD};

/// Long enough that a random key does not hold one by chance.
const PLACEHOLDER_WORDS: &[&str] = &[
    "example",
    "xxxxx",
    "your_",
    "your-",
    "yourapi",
    "yourkey",
    "yourtoken",
    "placeholder",
    "redacted",
    "changeme",
    "replace",
    "00000000",
    "insert",
];

/// What tutorials build their passwords from.
const TUTORIAL_WORDS: &[&str] = &[
    "password", "passwd", "pass", "secret", "secure", "strong", "super", "token", "admin", "root", "test",
    "demo", "dummy", "sample", "change", "default", "guest", "user", "your", "here", "some", "postgres",
    "mysql", "mongo", "redis", "local", "hunter", "letmein", "qwerty", "foobar",
];
/// Parts of tutorial passwords that are too short to mean anything alone.
const TUTORIAL_FILLERS: &[&str] =
    &["pwd", "pw", "key", "api", "app", "dev", "the", "foo", "bar", "new", "db", "my", "me", "it", "pg"];
/// Counting, and the UUIDs that manuals copy from each other.
const TUTORIAL_RUNS: &[&str] = &["123456", "abcdef", "abc123", "xyz123", "a1b2c3", "123e4567", "550e8400"];

pub(super) fn is_placeholder(value: &str) -> bool {
    let lower = value.to_ascii_lowercase();
    let repeats = value.as_bytes().chunk_by(u8::eq).any(|run| run.len() * 2 > value.len());
    repeats || PLACEHOLDER_WORDS.iter().any(|word| lower.contains(word))
}

/// Whether a shell, a template or our own mask would put something else in the value's place.
pub(super) fn is_variable(value: &str) -> bool {
    let is_name = |name: &str| name.bytes().all(|it| it.is_ascii_alphanumeric() || b"_-.:".contains(&it));
    let name = value.trim_start_matches(['$', '%', '@', ':', '{', '[', '(']);
    let is_marked = name.len() < value.len();
    let name = name.trim_end_matches(['%', '}', ']', ')']);
    let wraps = |(open, close): (&str, &str)| {
        value.split_once(open).is_some_and(|(before, rest)| {
            before.is_empty() || rest.split_once(close).is_some_and(|(name, _)| is_name(name))
        })
    };
    let is_constant = value.contains('_') && value.bytes().all(|it| it.is_ascii_uppercase() || it == b'_');
    let is_mask = value.rsplit_once('_').is_some_and(|(tag, hex)| tag.ends_with("SECRET") && hex.len() == 12);
    [("${", "}"), ("$(", ")"), ("%(", ")s"), ("{{", "}}"), ("#{", "}")].into_iter().any(wraps)
        || (is_marked && is_name(name) && !is_random(name))
        || is_constant
        || is_mask
        || value.contains("...")
}

/// Whether the value holds a word or a run that tutorials use, even in leetspeak or base64.
pub(super) fn has_tutorial_word(value: &str) -> bool {
    let holds_one = |value: &str| {
        let lower = value.to_ascii_lowercase();
        let unleet = |c| "oieastas".chars().nth("013457@$".find(c).unwrap_or(usize::MAX)).unwrap_or(c);
        let letters: String = lower.chars().map(unleet).collect();
        // A short word turns up by chance in a random value, where it is a small part of the whole.
        let counts = |word: &str| word.len() >= 6 || word.len() * 3 >= value.len() || is_wordy(value);
        TUTORIAL_WORDS.iter().any(|word| letters.contains(word) && counts(word))
            || TUTORIAL_RUNS.iter().any(|run| lower.contains(run))
    };
    let decoded = STANDARD.decode(value).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    holds_one(value) || decoded.is_some_and(|decoded| holds_one(&decoded))
}

/// Whether the value is nothing but such words, as `mysecretpassword` and `devpass123` are.
pub(super) fn is_only_tutorial_words(value: &str) -> bool {
    let lower = value.to_ascii_lowercase().replace(['_', '-'], "");
    let mut rest = &*lower;
    while let Some(shorter) =
        TUTORIAL_WORDS.iter().chain(TUTORIAL_FILLERS).find_map(|word| rest.strip_prefix(word))
    {
        rest = shorter;
    }
    "1234567890".starts_with(rest)
}

/// Whether a machine chose the value: it has a long run of letters and digits, and does not read as words.
pub(super) fn is_random(value: &str) -> bool {
    let is_random_run = |run: &str| {
        let has = |class: fn(&u8) -> bool| run.as_bytes().iter().any(class);
        let classes = [u8::is_ascii_lowercase, u8::is_ascii_uppercase, u8::is_ascii_digit].map(has);
        let is_mixed = classes.into_iter().filter(|has| *has).count() >= 2;
        run.len() >= 8 && (is_mixed || run.len() >= 20) && has(u8::is_ascii_alphabetic) && !is_wordy(run)
    };
    value.split(|c: char| !c.is_ascii_alphanumeric()).any(is_random_run) && !is_wordy(value)
}

/// Whether most of the value can be pronounced, with few numbers and abbreviations between, as in `sha256_fileHash2`.
pub(super) fn is_wordy(value: &str) -> bool {
    let (mut in_words, mut total, mut numbers, mut abbreviations) = (0, 0, 0, 0);
    let has_lower_case = value.bytes().any(|byte| byte.is_ascii_lowercase());
    for part in name_parts(value) {
        // One long number, as in `Ed25519PublicKey`, is part of the name.
        let is_named_number = numbers == 0 && part.len() >= 3 && part[0].is_ascii_digit();
        total += if is_named_number { 1 } else { part.len() };
        numbers += usize::from(part[0].is_ascii_digit());
        let is_capitals = has_lower_case && part.iter().all(u8::is_ascii_uppercase);
        abbreviations += usize::from(is_capitals || matches!(part, [letter] if letter.is_ascii_alphabetic()));
        in_words += if is_word(part) { part.len() } else { 0 };
    }
    // A longer name has room for its odd abbreviation.
    let needed = if total < 14 { (total * 2).div_ceil(3) } else { (total * 3).div_ceil(4) };
    in_words >= needed && numbers.max(abbreviations) <= 1 + total / 16
}

/// The numbers and the words of a name, in any of the usual cases.
fn name_parts(name: &str) -> impl Iterator<Item = &[u8]> {
    let mut rest = name.as_bytes();
    std::iter::from_fn(move || {
        rest = &rest[rest.iter().position(u8::is_ascii_alphanumeric)?..];
        let run = |from: usize, class: fn(&u8) -> bool| {
            from + rest[from..].iter().take_while(|it| class(it)).count()
        };
        let length = match run(0, u8::is_ascii_uppercase) {
            0 if rest[0].is_ascii_digit() => run(0, u8::is_ascii_digit),
            capitals @ (0 | 1) => run(capitals, u8::is_ascii_lowercase),
            // The last capital of `HTTPServer` begins the next word.
            capitals => capitals - usize::from(rest.get(capitals).is_some_and(u8::is_ascii_lowercase)),
        };
        rest.split_off(..length)
    })
}

fn is_word(part: &[u8]) -> bool {
    let is_vowel = |letter: &u8| b"aeiouy".contains(&letter.to_ascii_lowercase());
    let vowels = part.iter().filter(|letter| is_vowel(letter)).count();
    let can_follow =
        |[first, second]: &[u8; 2]| match (first.to_ascii_lowercase(), second.to_ascii_lowercase()) {
            (b'q', second) => matches!(second, b'u' | b'l'),
            (b'j' | b'v' | b'z', second) => is_vowel(&second) || matches!(second, b's' | b'z'),
            (first, b'x') => is_vowel(&first) || first == b'n',
            _ => true,
        };
    (3..20).contains(&part.len())
        && vowels * 6 >= part.len()
        && part.split(is_vowel).all(|consonants| consonants.len() <= 4)
        && part.array_windows().all(can_follow)
}
