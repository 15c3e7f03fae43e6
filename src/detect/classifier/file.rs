//! The model file.
//!
//! Little-endian: the magic, the version, the length allowance, six thresholds, two tables of weights (each a scale,
//! a bias and its bytes), the network (a scale, the embeddings' bytes and the layers), and the length and text of
//! the concepts. A model holds all that it depends on but the feature code, which the version names.

use std::{
    borrow::Cow,
    io::Read,
    path::Path,
    sync::{Arc, LazyLock},
};

use super::{
    FEATURES, Model, Thresholds, Weights,
    lexicon::Lexicon,
    network::{Layers, Network, ROWS, WIDTH},
};

const MAGIC: &[u8; 16] = b"promptgate-model";
const VERSION: u32 = 1;
const MAX_SIZE: u64 = 4_000_000;

impl Model {
    /// Its weights are read in place, from the binary.
    pub fn built_in() -> Result<Arc<Self>, String> {
        static MODEL: LazyLock<Result<Arc<Model>, String>> =
            LazyLock::new(|| Model::parse(include_bytes!("model.bin"), Cow::Borrowed).map(Arc::new));
        MODEL.clone()
    }

    pub fn load(path: &Path) -> Result<Arc<Self>, String> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes));
        read.map_err(|cause| cause.to_string())?;
        Self::parse(&bytes, |table| table.to_vec().into()).map(Arc::new)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        let thresholds = self.thresholds.iter().flat_map(|thresholds| thresholds.0);
        bytes.extend([self.length_allowance].into_iter().chain(thresholds).flat_map(f32::to_le_bytes));
        for weights in &self.heads {
            bytes.extend([weights.scale, weights.bias].into_iter().flat_map(f32::to_le_bytes));
            bytes.extend_from_slice(&weights.bytes);
        }
        bytes.extend(self.network.scale.to_le_bytes());
        bytes.extend_from_slice(&self.network.embeddings);
        bytes.extend(self.network.layers.weights().flat_map(|weight| weight.to_le_bytes()));
        bytes.extend((self.concepts.len() as u32).to_le_bytes());
        bytes.extend(self.concepts.bytes());
        bytes
    }

    fn parse<'a>(bytes: &'a [u8], keep: impl Fn(&'a [u8]) -> Cow<'static, [u8]>) -> Result<Self, String> {
        let mut rest =
            Cursor(bytes.strip_prefix(MAGIC).ok_or("it is not a model written by `promptgate train`")?);
        if let Some(version) = rest.integer().filter(|&version| version != VERSION) {
            return Err(format!(
                "it has format version {version}, and this promptgate reads version {VERSION}"
            ));
        }
        let mut read = || {
            let length_allowance = rest.float()?;
            let thresholds = [rest.thresholds()?, rest.thresholds()?];
            let mut weights = || {
                Some(Weights { scale: rest.float()?, bias: rest.float()?, bytes: keep(rest.take(FEATURES)?) })
            };
            let heads = [weights()?, weights()?];
            let (scale, embeddings) = (rest.float()?, keep(rest.take(ROWS * WIDTH)?));
            let mut network = Network { embeddings, scale, layers: Layers::zero() };
            for weight in network.layers.weights_mut() {
                *weight = rest.float()?;
            }
            let len = rest.integer()? as usize;
            let concepts = str::from_utf8(rest.take(len)?).ok().filter(|_| rest.0.is_empty())?;
            let (lexicon, concepts) = (Lexicon::parse(concepts), concepts.to_owned().into());
            Some(Self { concepts, lexicon, heads, network, thresholds, length_allowance })
        };
        read().ok_or_else(|| "it is cut short or damaged".into())
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn integer(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4)?.try_into().ok()?))
    }

    fn float(&mut self) -> Option<f32> {
        self.integer().map(f32::from_bits).filter(|value| value.abs() < 1e6)
    }

    fn thresholds(&mut self) -> Option<Thresholds> {
        let levels = [self.float()?, self.float()?, self.float()?];
        levels.is_sorted_by(|a, b| a < b).then_some(Thresholds(levels))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: &[u8] = include_bytes!("model.bin");

    #[test]
    fn a_model_is_written_as_it_was_read() {
        assert!(Model::built_in().unwrap().to_bytes() == BYTES && BYTES.len() as u64 <= MAX_SIZE);
    }

    #[test]
    fn other_files_are_refused_with_the_cause() {
        let error = |bytes: &[u8]| Model::parse(bytes, |table| table.to_vec().into()).err().unwrap();
        assert!(error(b"{}").contains("not a model"));
        assert!(error(&[&MAGIC[..], &[9, 0, 0, 0]].concat()).contains("version 9"));
        for len in [16, 30, 1000, BYTES.len() - 1] {
            assert!(error(&BYTES[..len]).contains("cut short"));
        }
    }
}
