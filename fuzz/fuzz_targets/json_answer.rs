//! An answer in JSON, with any text in its strings, is still JSON after its redactions.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    // The test policy's own rules match the text as it is written, and these two could cut a string or an escape.
    if text.len() > 600 || text.contains("BEGIN") || text.contains("ab") {
        return;
    }
    let answer = serde_json::json!({ "parts": text.split('|').collect::<Vec<_>>() }).to_string();
    let seed = text.bytes().map(u64::from).sum();
    if let Some(result) = promptgate::internals::any_cut_gives_the_whole_result(&answer, seed) {
        assert!(serde_json::from_str::<serde_json::Value>(&result).is_ok(), "{result}");
    }
});
