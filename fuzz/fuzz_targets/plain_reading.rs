//! The plain reading of a reply: a key that marks have broken up is redacted, whatever text surrounds it.

#![no_main]

const MARKS: [&str; 6] = ["", "**", "\x1b[1;31m", "\\u001b[0m", "\u{200b}", "\u{ad}"];
const PART: &str = "B3dE6gH9";

libfuzzer_sys::fuzz_target!(|text: &str| {
    if text.len() > 2_000 || text.contains(PART) {
        return;
    }
    let seed: usize = text.bytes().map(usize::from).sum();
    let parts: String = (0..5).map(|nth| [PART, MARKS[(seed >> nth) % MARKS.len()]].concat()).collect();
    let (before, after) = text.split_at(text.floor_char_boundary(text.len() / 2));
    let reply = format!("{before} \n ghp_{parts} {after}");
    let result = promptgate::internals::any_cut_gives_the_whole_result(&reply, seed as u64);
    assert!(!result.unwrap_or_default().contains(PART));
});
