//! The SSE parser and the stream validator, on any bytes.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| promptgate::internals::framing_ignores_cuts(bytes, bytes.len() % 61));
