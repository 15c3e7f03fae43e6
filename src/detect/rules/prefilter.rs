//! One pass over a view that says which patterns could match, and where.

use std::{collections::BTreeMap, ops::Range, sync::OnceLock};

use regex_syntax::hir::Hir;

use super::{
    finder::{Finder, Occurrence},
    literals::{Clause, MAX_CLAUSES, most_gaps, required},
};

/// Distances are measured between blocks of this many bytes.
const BLOCK: usize = 32;

#[derive(Default)]
pub struct Prefilter {
    reaches: Vec<Reach>,
    /// Patterns that need no literal.
    unfiltered: Vec<usize>,
    clause_ids: BTreeMap<Clause, usize>,
    /// The branches that each clause is part of.
    clause_branches: Vec<Vec<Branch>>,
    /// Finds the literals, and says which clauses each of them satisfies.
    finder: OnceLock<(Finder, Vec<Vec<usize>>)>,
}

/// Clauses that together make a pattern a candidate.
#[derive(Clone, Copy)]
struct Branch {
    pattern: u32,
    /// The rarest first. If there are too few, the last is repeated.
    clauses: [u32; MAX_CLAUSES],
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
                clauses.push(id);
            }
            let padded = std::array::from_fn(|index| clauses[index.min(clauses.len() - 1)] as u32);
            for id in clauses {
                self.clause_branches[id].push(Branch { pattern: pattern as u32, clauses: padded });
            }
        }
    }

    /// Each literal that a pattern needs, with the clauses that it satisfies.
    pub fn literals(&self) -> BTreeMap<&[u8], Vec<usize>> {
        let mut by_literal = BTreeMap::<_, Vec<_>>::new();
        for (clause, &id) in &self.clause_ids {
            clause.iter().for_each(|literal| by_literal.entry(&literal[..]).or_default().push(id));
        }
        by_literal
    }

    /// Patterns with ranges of `text` that hold all their matches. One pattern's ranges are disjoint.
    pub fn candidates(&self, text: &str) -> Vec<(usize, Range<usize>)> {
        let (finder, clauses) = self.finder.get_or_init(|| {
            let (literals, clauses): (Vec<_>, _) = self.literals().into_iter().unzip();
            (Finder::new(&literals), clauses)
        });
        let found = finder.find(text.as_bytes());
        let mut candidates =
            if found.is_empty() { Vec::new() } else { self.neighbourhoods(text, &found, clauses) };
        candidates.extend(self.unfiltered.iter().map(|&pattern| (pattern, 0..text.len())));
        candidates
    }

    /// Every match holds a literal of each clause of some branch. So when the last of them is seen, the others
    /// are within reach behind it, and the match is within reach on either side.
    fn neighbourhoods(
        &self,
        text: &str,
        occurrences: &[Occurrence],
        clauses: &[Vec<usize>],
    ) -> Vec<(usize, Range<usize>)> {
        let mut gaps_before = vec![0];
        let mut gaps = 0;
        gaps_before.extend(text.as_bytes().chunks(BLOCK).map(|block| {
            gaps += usize::from(block.iter().map(|&byte| u8::from(byte <= b' ')).sum::<u8>());
            gaps
        }));
        // One more than the block where each clause was last met.
        let mut seen = vec![0_u32; self.clause_branches.len()];
        let (mut found, mut last_found) = (Vec::new(), vec![None; self.reaches.len()]);
        for occurrence in occurrences {
            let block = occurrence.at as usize / BLOCK;
            for &clause in &clauses[occurrence.literal as usize] {
                seen[clause] = block as u32 + 1;
                for branch in &self.clause_branches[clause] {
                    let pattern = branch.pattern as usize;
                    let is_near = |&clause: &u32| {
                        let (after, reach) = (seen[clause as usize] as usize, self.reaches[pattern]);
                        (block < after + reach.blocks) & (after > 0)
                            && gaps_before[block] <= gaps_before[after] + reach.gaps
                    };
                    if branch.clauses.iter().all(is_near) && last_found[pattern] != Some(block) {
                        last_found[pattern] = Some(block);
                        found.push((pattern, block));
                    }
                }
            }
        }
        found.sort_unstable();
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
