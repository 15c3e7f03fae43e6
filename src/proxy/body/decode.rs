//! Decodes a compressed body piece by piece, stopping as soon as the result is too large.

use std::{
    io::{self, Write},
    sync::{Arc, Mutex},
};

use super::{budget::Held, collect::Collector};
use crate::{
    pool,
    proxy::error::{Code, Failure},
    sync::lock,
    wire::coding::{self, Codings},
};

/// How much is decoded between checkpoints, where it decodes to nothing.
const SLICE: usize = 4 << 10;

pub struct Decoder {
    writer: coding::Decoder,
    sink: Sink,
    corrupt: Code,
}

#[derive(Clone)]
struct Sink(Arc<Mutex<(Collector, Option<Failure>)>>);

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        pool::checkpoint();
        let (collector, failure) = &mut *lock(&self.0);
        *failure = failure.take().or_else(|| collector.push(bytes).err());
        if failure.is_some() { Err(io::ErrorKind::OutOfMemory.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Decoder {
    /// `corrupt` is the code for data that does not decode.
    pub fn new(codings: &Codings, collector: Collector, corrupt: Code) -> Result<Self, Failure> {
        let max = collector.max;
        let sink = Sink(Arc::new(Mutex::new((collector, None))));
        let writer = codings.decoder(Box::new(sink.clone()), max);
        Ok(Self {
            writer: writer.map_err(|cause| Code::Overloaded.because(cause.to_string()))?,
            sink,
            corrupt,
        })
    }

    pub fn decode(&mut self, bytes: &[u8]) -> Result<Held<Vec<u8>>, Failure> {
        let written = bytes.chunks(SLICE).try_for_each(|slice| {
            pool::checkpoint();
            self.writer.write_all(slice)
        });
        let written = written.and_then(|()| self.writer.flush());
        let (collector, failure) = &mut *lock(&self.sink.0);
        match (failure.clone(), written) {
            (Some(failure), _) => Err(failure),
            (_, Err(cause)) if cause.kind() == io::ErrorKind::FileTooLarge => Err(collector.oversize()),
            (_, Err(cause)) => {
                Err(self.corrupt.because(format!("the body does not match its content encoding: {cause}")))
            }
            _ => Ok(collector.take()),
        }
    }
}
