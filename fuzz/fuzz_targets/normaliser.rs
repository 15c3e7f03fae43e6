//! The normaliser and decoders, and their way back to the original offsets.

#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| promptgate::internals::findings_lie_in_the_text(text));
