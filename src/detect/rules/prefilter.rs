//! One pass over a view that says which patterns could match, and where.

use std::{collections::BTreeMap, ops::Range, sync::OnceLock};

use regex_syntax::hir::Hir;

use super::{
    finder::Finder,
    literals::{Clause, most_gaps, required},
};

/// Distances are measured between blocks of this many bytes.
const BLOCK: usize = 32;

#[derive(Default)]
pub struct Prefilter {
    reaches: Vec<Reach>,
    /// Patterns that need no literal.
    unfiltered: Vec<usize>,
    /// A pattern, and clauses that together make it a candidate.
    branches: Vec<(usize, Vec<usize>)>,
    clause_ids: BTreeMap<Clause, usize>,
    /// The branches that each clause is part of.
    clause_branches: Vec<Vec<usize>>,
    /// Finds the literals, and says which clauses each of them satisfies.
    literals: OnceLock<(Finder, Vec<Vec<usize>>)>,
}

/// How far a match can stretch.
#[derive(Clone, Copy)]
struct Reach {
    gaps: usize,
    blocks: usize,
}

impl Prefilter {
    /// Adds the next pattern. All must be added before the first search.
    pub fn add(&mut self, hir: &Hir) {
        const UNLIMITED: usize = usize::MAX / 4;
        let pattern = self.reaches.len();
        self.reaches.push(Reach {
            gaps: most_gaps(hir).unwrap_or(UNLIMITED).min(UNLIMITED),
            blocks: hir.properties().maximum_len().unwrap_or(UNLIMITED) / BLOCK + 1,
        });
        let branches = required(hir);
        if branches.iter().any(Vec::is_empty) {
            return self.unfiltered.push(pattern);
        }
        for branch in branches {
            let mut clauses = Vec::new();
            for clause in branch {
                let id = *self.clause_ids.entry(clause).or_insert(self.clause_branches.len());
                self.clause_branches.resize(self.clause_ids.len(), Vec::new());
                self.clause_branches[id].push(self.branches.len());
                clauses.push(id);
            }
            self.branches.push((pattern, clauses));
        }
    }

    /// Patterns with ranges of `text` that hold all their matches. One pattern's ranges are disjoint.
    pub fn candidates(&self, text: &str) -> Vec<(usize, Range<usize>)> {
        let (finder, clauses) = self.literals.get_or_init(|| {
            let mut by_literal = BTreeMap::<&[u8], Vec<usize>>::new();
            for (clause, &id) in &self.clause_ids {
                clause.iter().for_each(|literal| by_literal.entry(literal).or_default().push(id));
            }
            let (literals, clauses): (Vec<_>, _) = by_literal.into_iter().unzip();
            (Finder::new(&literals), clauses)
        });
        let mut hits = Vec::new();
        finder.find(text.as_bytes(), |literal, at| hits.push((at / BLOCK, &clauses[literal][..])));
        let mut candidates = if hits.is_empty() { Vec::new() } else { self.neighbourhoods(text, &hits) };
        candidates.extend(self.unfiltered.iter().map(|&pattern| (pattern, 0..text.len())));
        candidates
    }

    /// Every match holds a literal of each clause of some branch. So when the last of them is seen, the others
    /// are within reach behind it, and the match is within reach on either side.
    fn neighbourhoods(&self, text: &str, hits: &[(usize, &[usize])]) -> Vec<(usize, Range<usize>)> {
        let mut gaps_before = vec![0];
        let mut gaps = 0;
        gaps_before.extend(text.as_bytes().chunks(BLOCK).map(|block| {
            gaps += usize::from(block.iter().map(|&byte| u8::from(byte <= b' ')).sum::<u8>());
            gaps
        }));
        // One more than the block where each clause was last met.
        let mut seen = vec![0_u32; self.clause_branches.len()];
        let mut found = Vec::new();
        for &(block, clauses) in hits {
            for &clause in clauses {
                seen[clause] = block as u32 + 1;
                for &branch in &self.clause_branches[clause] {
                    let (pattern, needed) = &self.branches[branch];
                    let reach = self.reaches[*pattern];
                    let near = |after: usize| {
                        after > 0
                            && block < after + reach.blocks
                            && gaps_before[block] <= gaps_before[after] + reach.gaps
                    };
                    if needed.iter().all(|&clause| near(seen[clause] as usize))
                        && found.last() != Some(&(*pattern, block))
                    {
                        found.push((*pattern, block));
                    }
                }
            }
        }
        found.sort_unstable();
        found.dedup();
        let mut ranges: Vec<(usize, Range<usize>)> = Vec::new();
        for (pattern, block) in found {
            let reach = self.reaches[pattern];
            let first = gaps_before[1..].partition_point(|&gaps| gaps + reach.gaps < gaps_before[block]);
            let after = gaps_before.partition_point(|&gaps| gaps <= gaps_before[block + 1] + reach.gaps);
            let start = first.max(block.saturating_sub(reach.blocks)) * BLOCK;
            let end = text.len().min(after.min(block + 1 + reach.blocks) * BLOCK);
            match ranges.last_mut() {
                Some((last, range)) if *last == pattern && start <= range.end => range.end = end,
                _ => ranges.push((pattern, start..end)),
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use regex_automata::meta::Regex;

    use super::*;

    fn random_pattern(random: &mut fastrand::Rng, depth: u32) -> String {
        const ATOMS: &[&str] =
            &["ab", "cab", "bcca", "жa", " ", " ", r"\n", "[ab]", "[a-c]+", ".", r"\b", "[^c]{0,40}"];
        let mut parts =
            |count| (0..count).map(|_| random_pattern(&mut random.fork(), depth - 1)).collect::<Vec<_>>();
        match depth {
            0 => ATOMS[random.usize(..ATOMS.len())].into(),
            _ => match parts(3).as_slice() {
                [a, b, c] => match random.u8(..8) {
                    0 | 1 => format!("(?:{a}|{b}|{c})"),
                    2 => format!("{a}(?:{b})?{c}"),
                    3 => format!("(?:{a}){{2,3}}"),
                    4 => format!("{a}(?:[a-z]+ ){{0,9}}{b}"),
                    _ => format!("{a}{b}"),
                },
                _ => unreachable!(),
            },
        }
    }

    #[test]
    fn no_match_is_lost() {
        let mut random = fastrand::Rng::with_seed(7);
        let words =
            ["ab", "cab", "bcca", "жa", " ", " ", "\n", "zzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzz", "q q q q "];
        let mut matches = 0;
        for round in 0..300 {
            let pattern = random_pattern(&mut random, 1 + round % 3);
            let mut prefilter = Prefilter::default();
            prefilter.add(&regex_syntax::parse(&pattern).unwrap());
            let regex = Regex::new(&pattern).unwrap();
            let text: String = (0..300).map(|_| words[random.usize(..words.len())]).collect();
            let candidates = prefilter.candidates(&text);
            for found in regex.find_iter(&text) {
                matches += 1;
                let holds = |range: &Range<usize>| range.start <= found.start() && found.end() <= range.end;
                assert!(candidates.iter().any(|(_, range)| holds(range)), "{pattern} at {found:?}");
            }
        }
        assert!(matches > 1000);
    }

    #[test]
    fn words_far_apart_are_no_candidate() {
        let mut prefilter = Prefilter::default();
        prefilter.add(&regex_syntax::parse("ignore (?:[a-z]+ ){0,3}rules").unwrap());
        assert!(prefilter.candidates(&format!("ignore {}rules", "word ".repeat(40))).is_empty());
        assert_eq!(prefilter.candidates("ignore the rules"), [(0, 0..16)]);
    }
}
