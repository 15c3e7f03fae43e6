//! Content codings, decoded piece by piece into a sink that may refuse to grow.

use std::io::{self, Write};

use brotli_decompressor::{BrotliDecoderParameter, DecompressorWriter};
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

/// Each layer has a window of its own in memory.
const MAX_LAYERS: usize = 2;
/// 8 MB, the most that RFC 9659 lets a sender use. The library's own limit is 128 MB.
const ZSTD_WINDOW_LOG: u32 = 23;

/// A coding that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("unsupported content encoding {0:?}; gzip, deflate, br and zstd are read")]
pub struct UnknownCoding(String);

pub type Decoder = Box<dyn Write + Send>;

/// The codings of a body, in the order in which they were applied.
pub struct Codings(Vec<fn(Decoder) -> io::Result<Decoder>>);

impl Codings {
    /// Reads the `Content-Encoding` lines.
    pub fn of(headers: &http::HeaderMap) -> Result<Self, UnknownCoding> {
        let mut layers = Self(Vec::new());
        for line in headers.get_all(http::header::CONTENT_ENCODING) {
            let line = String::from_utf8_lossy(line.as_bytes()).to_lowercase();
            for name in line.split(',').map(str::trim) {
                match name {
                    "" | "identity" => {}
                    _ if layers.0.len() == MAX_LAYERS => {
                        return Err(UnknownCoding(line.chars().take(64).collect()));
                    }
                    "gzip" | "x-gzip" => layers.0.push(|next| Ok(Box::new(MultiGzDecoder::new(next)))),
                    "deflate" => {
                        layers.0.push(|next| Ok(Box::new(Deflate { next: Some(next), decoder: None })))
                    }
                    "br" => layers.0.push(brotli),
                    "zstd" => layers.0.push(zstd),
                    _ => return Err(UnknownCoding(name.chars().take(64).collect())),
                }
            }
        }
        Ok(layers)
    }

    pub fn is_identity(&self) -> bool {
        self.0.is_empty()
    }

    /// A writer that decodes into `sink`. Flush it to get all that can be decoded so far. One layer hands
    /// the next at most `max` bytes, since those might decode to nothing and never meet the sink's limit.
    pub fn decoder(&self, sink: Decoder, max: usize) -> io::Result<Decoder> {
        self.0.iter().enumerate().try_fold(sink, |next, (nth, layer)| {
            layer(if nth == 0 { next } else { Box::new(Capped { next, room: max }) })
        })
    }
}

fn brotli(next: Decoder) -> io::Result<Decoder> {
    let mut decoder = DecompressorWriter::new(next, 8192);
    // This extension, which `br` does not include, fills up to 1 GB before any output.
    decoder.set_parameter(BrotliDecoderParameter::BROTLI_DECODER_PARAM_LARGE_WINDOW, 0);
    Ok(Box::new(decoder))
}

fn zstd(next: Decoder) -> io::Result<Decoder> {
    let mut decoder = zstd::stream::write::Decoder::new(next)?;
    decoder.window_log_max(ZSTD_WINDOW_LOG)?;
    Ok(Box::new(decoder))
}

/// Fails with `FileTooLarge` once it has no room left.
struct Capped {
    next: Decoder,
    room: usize,
}

impl Write for Capped {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // The next layer can be slow on input that decodes to nothing, so it is given a little at a time.
        let bytes = &bytes[..bytes.len().min(4 << 10)];
        crate::pool::checkpoint();
        self.room = self.room.checked_sub(bytes.len()).ok_or(io::ErrorKind::FileTooLarge)?;
        self.next.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.next.flush()
    }
}

/// `deflate` should have a zlib header, but some servers leave it out.
struct Deflate {
    next: Option<Decoder>,
    decoder: Option<Decoder>,
}

impl Write for Deflate {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(next) = self.next.take_if(|_| !bytes.is_empty()) {
            let has_header = bytes[0] & 0x8f == 0x08;
            self.decoder = Some(if has_header {
                Box::new(ZlibDecoder::new(next))
            } else {
                Box::new(DeflateDecoder::new(next))
            });
        }
        self.decoder.as_mut().map_or(Ok(0), |decoder| decoder.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.decoder.as_mut().map_or(Ok(()), Write::flush)
    }
}
