//! JSON spans and splicing, in requests and replies.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| promptgate::internals::edits_keep_json_valid(text));
