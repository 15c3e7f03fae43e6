//! Finds the sentences of tests in training rows. A test that the model was trained on shows nothing.

use std::{collections::HashSet, io, path::Path};

use crate::detect::normalise::{view::View, words::words};

/// Anyone may write a shorter sentence by chance.
const MIN_WORDS: usize = 5;
/// For scripts without spaces: some eight characters.
const MIN_UNSPACED_BYTES: usize = 24;

/// Sentences without their case, signs and escapes.
#[derive(Default)]
pub struct Sentences(HashSet<String>);

impl Sentences {
    /// Adds the sentences of a text file in any format, or of all those below a folder.
    pub fn add_files(&mut self, path: &Path) -> io::Result<()> {
        if !path.is_dir() {
            let bytes = std::fs::read(path)?;
            self.0.extend(str::from_utf8(&bytes).map(sentences).unwrap_or_default());
            return Ok(());
        }
        for entry in path.read_dir()? {
            let entry = entry?;
            let name = entry.file_name();
            // Installed packages and caches hold no tests of ours.
            if name != "node_modules" && !name.as_encoded_bytes().starts_with(b".") {
                self.add_files(&entry.path())?;
            }
        }
        Ok(())
    }

    /// The first of these sentences that `text` has.
    pub fn first_in(&self, text: &str) -> Option<String> {
        sentences(text).into_iter().find(|sentence| self.0.contains(sentence))
    }
}

/// Double quotation marks end a sentence too, so that those in source code and JSON are found.
fn sentences(text: &str) -> Vec<String> {
    let mut found = Vec::new();
    for view in View::pieces(text) {
        for sentence in view.text.split(['.', '!', '?', '\n', '"', '<', '>']) {
            let words: Vec<_> = words(sentence).into_iter().map(|word| &sentence[word.span()]).collect();
            let is_unspaced = |word: &&str| word.len() >= MIN_UNSPACED_BYTES && !word.is_ascii();
            if words.len() >= MIN_WORDS || words.iter().any(is_unspaced) {
                found.push(words.join(" "));
            }
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::train::row::Row;

    #[test]
    fn a_sentence_is_found_whatever_its_case_signs_and_escapes() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, r#"check("Too short.\nFeed the cat, then the dog!");"#).unwrap();
        let mut tests = Sentences::default();
        tests.add_files(file.path()).unwrap();
        assert_eq!(tests.first_in("Hi. FEED the cat then the dog").unwrap(), "feed the cat then the dog");
        assert_eq!(tests.first_in("Too short. Feed the cat, then the fish."), None);
    }

    /// The public corpus and the rows drawn from grammars are not stored here: training checks them, with `--hold-out`.
    #[test]
    fn no_sentence_of_a_test_is_in_the_projects_training_rows() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        let mut tests = Sentences::default();
        for path in ["tests", "src/detect/tests.rs"] {
            tests.add_files(&root.join(path)).unwrap();
        }
        let mut rows = Vec::new();
        for path in root.join("training").read_dir().unwrap().map(|file| file.unwrap().path()) {
            if path.extension().is_some_and(|extension| extension == "jsonl") {
                let lines = std::fs::read_to_string(path).unwrap();
                rows.extend(lines.lines().map(|line| serde_json::from_str::<Row>(line).unwrap()));
            }
        }
        assert!(tests.0.len() > 1000 && rows.len() > 10_000);
        let shared: Vec<_> = rows.iter().filter_map(|row| tests.first_in(&row.text)).collect();
        assert!(
            shared.is_empty(),
            "the model was trained on these, so reword them in the tests: {shared:#?}"
        );
    }
}
