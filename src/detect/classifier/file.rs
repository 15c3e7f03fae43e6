//! The model file.
//!
//! Numbers are little-endian, and weights are signed bytes in units of a scale. After the magic and the version:
//!
//! 1. the length allowance, and three thresholds for each head;
//! 2. for each head, a scale, a bias and its linear weights;
//! 3. the network: a scale, the embeddings and the layers;
//! 4. from version 2, a `Blend` for each head, and the subwords: their number, keys, scale and vectors;
//! 5. the length and the text of the concepts.
//!
//! Version 1 has no head for definitions. A model holds all that it depends on but the code for tokens and
//! features, which is the same in both versions.

use std::{
    borrow::Cow,
    io::Read,
    path::Path,
    sync::{Arc, LazyLock},
};

use super::{
    head::{HEADS, Head},
    lexicon::Lexicon,
    linear::{FEATURES, Weights},
    model::{Blend, Model, Thresholds},
    network::{Layers, Network, ROWS, WIDTH},
    subwords::Subwords,
};

const MAGIC: &[u8; 16] = b"promptgate-model";
const VERSION: u32 = 2;
const MAX_SIZE: u64 = 8_000_000;

/// Version 1 scored definitions as tool text that needs this much more evidence, in logits.
const V1_DEFINITION_ALLOWANCE: f32 = 6.0;
const V1_NETWORK_SHARES: [f32; HEADS] = [0.35, 0.55, 0.55];
const V1_NETWORK_FROM: f32 = -1.5;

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
        for Blend { network_from, network_share, familiarity, suspect_share, in_record } in self.blends {
            bytes.extend(
                [network_from, network_share, familiarity, suspect_share, in_record]
                    .into_iter()
                    .flat_map(f32::to_le_bytes),
            );
        }
        bytes.extend(((self.network.subword_vectors.len() / WIDTH) as u32).to_le_bytes());
        bytes.extend_from_slice(self.network.subwords.keys());
        bytes.extend(self.network.subword_scale.to_le_bytes());
        bytes.extend_from_slice(&self.network.subword_vectors);
        bytes.extend((self.concepts.len() as u32).to_le_bytes());
        bytes.extend(self.concepts.bytes());
        bytes
    }

    fn parse<'a>(bytes: &'a [u8], keep: Keep<'a>) -> Result<Self, String> {
        let rest = bytes.strip_prefix(MAGIC).ok_or("it is not a model written by `promptgate train`")?;
        let mut cursor = Cursor { rest, keep, version: VERSION };
        cursor.version = cursor.integer().unwrap_or(VERSION);
        match cursor.version {
            1..=VERSION => cursor.model().ok_or_else(|| "it is cut short or damaged".into()),
            other => Err(format!(
                "it has format version {other}, and this promptgate reads versions 1 to {VERSION}"
            )),
        }
    }
}

/// Makes a table of weights outlive the file's bytes.
type Keep<'a> = fn(&'a [u8]) -> Cow<'static, [u8]>;

struct Cursor<'a> {
    rest: &'a [u8],
    keep: Keep<'a>,
    version: u32,
}

impl<'a> Cursor<'a> {
    fn model(&mut self) -> Option<Model> {
        let length_allowance = self.float()?;
        let mut thresholds = self.for_each_head(Self::thresholds)?;
        let heads = self.for_each_head(|it| {
            Some(Weights { scale: it.float()?, bias: it.float()?, bytes: it.table(FEATURES)? })
        })?;
        let (scale, embeddings, layers) = (self.float()?, self.table(ROWS * WIDTH)?, self.layers()?);
        let (blends, keys, subword_scale, subword_vectors) = if self.version == 1 {
            thresholds[Head::Definition as usize]
                .0
                .iter_mut()
                .for_each(|logit| *logit += V1_DEFINITION_ALLOWANCE);
            let blend = |network_share| Blend {
                network_from: V1_NETWORK_FROM,
                network_share,
                familiarity: 0.0,
                suspect_share: 0.0,
                in_record: 0.0,
            };
            (V1_NETWORK_SHARES.map(blend), Cow::default(), 0.0, Cow::default())
        } else {
            let (blends, count) = (self.for_each_head(Self::blend)?, self.integer()? as usize);
            (
                blends,
                self.table(count.checked_mul(4)?)?,
                self.float()?,
                self.table(count.checked_mul(WIDTH)?)?,
            )
        };
        let network = Network {
            embeddings,
            scale,
            subwords: Subwords::new(keys),
            subword_vectors,
            subword_scale,
            layers,
        };
        let len = self.integer()? as usize;
        let concepts = str::from_utf8(self.take(len)?).ok().filter(|_| self.rest.is_empty())?;
        let (lexicon, concepts) = (Lexicon::parse(concepts), concepts.to_owned().into());
        Some(Model {
            concepts,
            lexicon,
            heads,
            concept_sums: Default::default(),
            network,
            blends,
            thresholds,
            length_allowance,
        })
    }

    /// In version 1, definitions get the value of tool text.
    fn for_each_head<T: Clone>(&mut self, read: impl Fn(&mut Self) -> Option<T>) -> Option<[T; HEADS]> {
        let (turn, tool) = (read(self)?, read(self)?);
        let definition = if self.version == 1 { tool.clone() } else { read(self)? };
        Some([turn, tool, definition])
    }

    fn layers(&mut self) -> Option<Layers> {
        let mut layers = Layers::zero();
        for weight in layers.filters.as_flattened_mut().iter_mut().chain(layers.hidden.as_flattened_mut()) {
            *weight = self.float()?;
        }
        for weights in &mut layers.output {
            *weights = self.for_each_head(Self::float)?;
        }
        Some(layers)
    }

    fn blend(&mut self) -> Option<Blend> {
        Some(Blend {
            network_from: self.float()?,
            network_share: self.float()?,
            familiarity: self.float()?,
            suspect_share: self.float()?,
            in_record: self.float()?,
        })
    }

    fn table(&mut self, len: usize) -> Option<Cow<'static, [u8]>> {
        self.take(len).map(self.keep)
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..len)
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
