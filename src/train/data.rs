//! The rows to train on, and their split into folds.

use std::collections::BTreeMap;

use super::{grammar, overlap::Sentences, row::Row};
use crate::detect::classifier::HEADS;

/// A row is of one of so many classes: its head, and its label.
const CLASSES: usize = 2 * HEADS;

#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    /// Left out source by source, and reported on.
    Corpus,
    /// Written for training: left out in blocks of rows, and used for thresholds only.
    Extra,
    /// Drawn from a grammar, and never left out.
    Drawn,
}

#[derive(Default)]
pub struct Data {
    pub(super) rows: Vec<(Row, Part)>,
}

impl Data {
    pub fn add_corpus(&mut self, rows: Vec<Row>) {
        self.rows.extend(rows.into_iter().map(|row| (row, Part::Corpus)));
    }

    pub fn add_extra(&mut self, rows: Vec<Row>) {
        self.rows.extend(rows.into_iter().map(|row| (row, Part::Extra)));
    }

    pub fn add_grammar(&mut self, grammar: &str, seed: u64) -> Result<(), String> {
        for (text, list) in grammar::draw(grammar, &mut fastrand::Rng::with_seed(seed))? {
            let [role, label @ ("attack" | "benign"), kind] = list.split('.').collect::<Vec<_>>()[..] else {
                return Err(format!("`{list}` is not ROLE.attack.KIND or ROLE.benign.KIND"));
            };
            let (attack, role, kind) = (label == "attack", role.parse()?, kind.into());
            self.rows.push((
                Row { text, attack, role, kind, lang: String::new(), source: "grammar".into(), tool: None },
                Part::Drawn,
            ));
        }
        Ok(())
    }

    /// Drops the rows that have a sentence of `tests`, and returns their number.
    pub fn hold_out(&mut self, tests: &Sentences) -> usize {
        let before = self.rows.len();
        self.rows.retain(|(row, _)| tests.first_in(&row.text).is_none());
        before - self.rows.len()
    }

    /// The fold that leaves each row out, and whether the corpus is split by source.
    pub(super) fn folds(
        &self,
        count: usize,
        families: &[Vec<String>],
    ) -> Result<(Vec<Option<usize>>, bool), String> {
        let corpus = || self.rows.iter().filter(|(_, part)| *part == Part::Corpus).map(|(row, _)| row);
        if let Some(name) = families.iter().flatten().find(|&name| corpus().all(|row| row.source != *name)) {
            return Err(format!("no row has the source `{name}`"));
        }
        let family = |row: &'_ Row| {
            let family = families.iter().find(|family| family.contains(&row.source));
            family.map_or(&row.source, |family| &family[0]).clone()
        };
        let mut sizes = BTreeMap::<_, [usize; CLASSES]>::new();
        for row in corpus() {
            sizes.entry(family(row)).or_default()[2 * row.head() as usize + usize::from(row.attack)] += 1;
        }
        let with_label =
            |size: &[usize; CLASSES], label: usize| size[label..].iter().step_by(2).sum::<usize>();
        let by_source = [0, 1]
            .iter()
            .all(|&label| sizes.values().filter(|size| with_label(size, label) > 0).count() >= count);
        // Largest first, each to the fold that has the least of its kinds of rows.
        let mut sizes: Vec<_> = sizes.into_iter().collect();
        sizes.sort_by_key(|(_, size)| std::cmp::Reverse((with_label(size, 1), with_label(size, 0))));
        let (mut loads, mut fold_of) = (vec![[0; CLASSES]; count], BTreeMap::new());
        for (family, size) in sizes {
            let overlap = |&fold: &usize| {
                (0..CLASSES).map(|class| loads[fold][class] * size[class] * [1, 50][class % 2]).sum::<usize>()
            };
            let fold = (0..count).min_by_key(overlap).unwrap_or(0);
            (0..CLASSES).for_each(|class| loads[fold][class] += size[class]);
            fold_of.insert(family, fold);
        }
        let fold = |(index, (row, part)): (usize, &(Row, Part))| match part {
            Part::Corpus if by_source => fold_of.get(&family(row)).copied(),
            Part::Drawn => None,
            _ => Some(index / 4 % count),
        };
        Ok((self.rows.iter().enumerate().map(fold).collect(), by_source))
    }
}
