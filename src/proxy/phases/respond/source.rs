//! The upstream's body as it arrives: decoded for a check, or handed on as it is.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream::try_unfold};
use hyper::body::Body as _;

use crate::{
    net::BoxError,
    proxy::{
        Body,
        body::Decoder,
        error::Failure,
        record::Record,
        upstream::{Download, broken, next_data},
    },
};

/// How the upstream's body ended, if it has.
pub type Ending = Option<Result<(), Failure>>;

pub struct Source {
    body: Download,
    decoder: Option<Box<Decoder>>,
}

impl Source {
    pub fn new(body: Download, decoder: Option<Decoder>) -> Self {
        Self { body, decoder: decoder.map(Box::new) }
    }

    pub fn is_done(&self) -> bool {
        self.body.is_end_stream()
    }

    /// The next decoded bytes, within the upstream's timeout.
    pub async fn read(&mut self, record: &Record) -> Result<Option<Bytes>, Failure> {
        let Some(data) = record.app().upstream.read(&mut self.body).await? else { return Ok(None) };
        self.decode(data, record).await.map(Some)
    }

    /// All that has arrived, still encoded. Dropping the future loses nothing.
    pub async fn batch(&mut self) -> (Bytes, Ending) {
        match next_data(&mut self.body).await {
            Ok(Some(data)) => (data, self.is_done().then_some(Ok(()))),
            Ok(None) => (Bytes::new(), Some(Ok(()))),
            Err(cause) => (Bytes::new(), Some(Err(broken(&cause)))),
        }
    }

    pub async fn decode(&mut self, data: Bytes, record: &Record) -> Result<Bytes, Failure> {
        let Some(mut decoder) = self.decoder.take() else { return Ok(data) };
        // A few bytes can decode to many.
        let (decoded, decoder) =
            record.worker().offload(data.len(), move || (decoder.decode(&data), decoder)).await;
        self.decoder = Some(decoder);
        decoded.map(Bytes::from_owner)
    }
}

/// The upstream's body as the client's, changed only where it quotes the provider's key.
pub fn uninspected(record: Arc<Record>, body: Download) -> Body {
    let length = body.size_hint().exact();
    let next = |(mut body, record, mut held): (Download, Arc<Record>, BytesMut)| async {
        let secrets = &record.app().provider.secrets;
        let data = loop {
            let data =
                record.app().upstream.read(&mut body).await.inspect_err(|failure| record.count(failure))?;
            let Some(data) = data else { break Some(held.split().freeze()).filter(|rest| !rest.is_empty()) };
            if secrets.is_empty() {
                break Some(data);
            }
            held.extend_from_slice(&data);
            secrets.star_out(&mut held, true);
            let settled = held.len() - secrets.unfinished_tail(&held);
            if settled > 0 {
                break Some(held.split_to(settled).freeze());
            }
        };
        Ok::<_, BoxError>(data.map(|data| (data, (body, record, held))))
    };
    Body::Streamed(try_unfold((body, record, BytesMut::new()), next).boxed(), length)
}
