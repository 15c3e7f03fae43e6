//! Pretrained vectors for words or their first pieces, in the text format of word2vec and fastText.

use std::{collections::BTreeMap, io::BufRead};

use crate::detect::{
    classifier::subwords::{Subwords, key},
    normalise::fold::fold_str,
};

/// The network learns a projection from so many dimensions to its own few. Longer vectors are cut.
pub const DIMENSIONS: usize = 96;
/// More would not fit in a model file. Such files list the commonest words first.
const MAX_WORDS: usize = 200_000;

pub struct Vectors {
    pub subwords: Subwords,
    /// Of unit length, one for each of the `subwords`.
    pub rows: Vec<[f32; DIMENSIONS]>,
}

impl Default for Vectors {
    fn default() -> Self {
        Self { subwords: Subwords::new(Vec::new().into()), rows: Vec::new() }
    }
}

impl Vectors {
    /// Each line has a word and its numbers, with spaces between them. The first line may give their counts.
    pub fn read(lines: impl BufRead) -> Result<Self, String> {
        let mut by_key = BTreeMap::new();
        for (line, number) in lines.lines().zip(1..) {
            let line = line.map_err(|cause| format!("line {number}: {cause}"))?;
            let fields: Vec<_> = line.split_ascii_whitespace().collect();
            if fields.is_empty() || (number == 1 && fields.len() == 2) {
                continue;
            }
            let vector = unit_vector(&fields[1..])
                .ok_or_else(|| format!("line {number}: expected a word and then numbers"))?;
            by_key.entry(key(&fold_str(fields[0]))).or_insert(vector);
            if by_key.len() == MAX_WORDS {
                break;
            }
        }
        if by_key.is_empty() {
            return Err("there are no vectors in it".into());
        }
        let subwords = Subwords::new(by_key.keys().flat_map(|key| key.to_le_bytes()).collect());
        Ok(Self { subwords, rows: by_key.into_values().collect() })
    }
}

fn unit_vector(numbers: &[&str]) -> Option<[f32; DIMENSIONS]> {
    let mut vector = [0.0_f32; DIMENSIONS];
    for (value, number) in vector.iter_mut().zip(numbers) {
        *value = number.parse().ok()?;
    }
    let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt();
    (!numbers.is_empty() && length.is_finite()).then(|| vector.map(|value| value / length.max(1e-6)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_folded_and_the_first_spelling_wins() {
        let vectors = Vectors::read(&b"2 2\nCat 3 4\r\ncat 1 0\n"[..]).unwrap();
        assert_eq!(vectors.rows[vectors.subwords.row(b"cats", 0).unwrap()][..3], [0.6, 0.8, 0.0]);
    }

    #[test]
    fn mistakes_name_their_line() {
        for text in ["cat 1 0\ndog 1 x", "cat 1 0\ndog", "cat 1 0\ndog 1 NaN"] {
            assert!(Vectors::read(text.as_bytes()).err().unwrap().starts_with("line 2"), "{text}");
        }
        assert!(Vectors::read(&b""[..]).is_err());
    }
}
