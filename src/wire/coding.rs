//! Content codings, decoded piece by piece into a sink that may refuse to grow.

use std::io::{self, Write};

use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

/// Each layer has a window of its own in memory.
const MAX_LAYERS: usize = 2;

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
                    "br" => layers
                        .0
                        .push(|next| Ok(Box::new(brotli_decompressor::DecompressorWriter::new(next, 8192)))),
                    "zstd" => layers.0.push(|next| Ok(Box::new(zstd::stream::write::Decoder::new(next)?))),
                    _ => return Err(UnknownCoding(name.chars().take(64).collect())),
                }
            }
        }
        Ok(layers)
    }

    pub fn is_identity(&self) -> bool {
        self.0.is_empty()
    }

    /// A writer that decodes into `sink`. Flush it to get all that can be decoded so far.
    pub fn decoder(&self, sink: Decoder) -> io::Result<Decoder> {
        self.0.iter().try_fold(sink, |next, layer| layer(next))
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
