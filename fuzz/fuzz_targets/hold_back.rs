//! The hold-back, on any text.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    // A longer text could pass the bound on the hold, where a stream may differ.
    if text.len() < 4_000 {
        promptgate::internals::any_cut_gives_the_whole_result(text, text.bytes().map(u64::from).sum());
    }
});
