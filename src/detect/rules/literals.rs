//! What a text must hold for a pattern to match, worked out from the parsed pattern.
//!
//! Every step here may only weaken a requirement, so the prefilter can raise a false alarm but never lose a
//! match. A line feed counts as a space.

use regex_syntax::hir::{Class, Hir, HirKind};

use super::pattern::contains;

/// Literals of which one must occur.
pub type Clause = Vec<Vec<u8>>;
/// Clauses that must all hold. Without any, every text qualifies.
pub type Branch = Vec<Clause>;

const MAX_BRANCHES: usize = 24;
pub const MAX_CLAUSES: usize = 3;
/// What `Finder` can look for.
const MIN_LITERAL: usize = 2;
const MAX_LITERAL: usize = 16;

/// Branches of which one must hold.
pub fn required(hir: &Hir) -> Vec<Branch> {
    let mut branches: Vec<_> = analyse(hir).branches().into_iter().map(strongest).collect();
    branches.sort();
    branches.dedup();
    branches
}

/// The most bytes of white space that a match can hold, if there is a limit.
pub fn most_gaps(hir: &Hir) -> Option<usize> {
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => Some(0),
        HirKind::Literal(literal) => Some(literal.0.iter().filter(|&&byte| byte <= b' ').count()),
        HirKind::Class(Class::Unicode(class)) => {
            Some(usize::from(contains(class, ' ') || contains(class, '\n')))
        }
        HirKind::Class(Class::Bytes(_)) => Some(1),
        HirKind::Repetition(repetition) => match most_gaps(&repetition.sub)? {
            0 => Some(0),
            gaps => gaps.checked_mul(repetition.max? as usize),
        },
        HirKind::Capture(capture) => most_gaps(&capture.sub),
        HirKind::Concat(parts) => {
            parts.iter().try_fold(0_usize, |sum, part| sum.checked_add(most_gaps(part)?))
        }
        HirKind::Alternation(parts) => {
            parts.iter().try_fold(0, |most, part| Some(most_gaps(part)?.max(most)))
        }
    }
}

enum Known {
    /// Every string that the expression matches.
    Exactly(Clause),
    Needs(Vec<Branch>),
}

impl Known {
    fn nothing() -> Self {
        Self::Needs(vec![Vec::new()])
    }

    fn branches(self) -> Vec<Branch> {
        match self {
            Self::Exactly(strings) if strings.iter().any(Vec::is_empty) => vec![Vec::new()],
            Self::Exactly(strings) => vec![vec![strings]],
            Self::Needs(branches) => branches,
        }
    }
}

fn analyse(hir: &Hir) -> Known {
    let spaced = |bytes: &[u8]| bytes.iter().map(|&byte| byte.max(b' ')).collect::<Vec<_>>();
    match hir.kind() {
        HirKind::Empty | HirKind::Look(_) => Known::Exactly(vec![Vec::new()]),
        HirKind::Literal(literal) => Known::Exactly(vec![spaced(&literal.0)]),
        HirKind::Class(Class::Unicode(class))
            if class.iter().map(|range| range.len()).sum::<usize>() <= 6 =>
        {
            let chars = class.iter().flat_map(|range| range.start()..=range.end());
            let mut strings: Clause = chars.map(|c| spaced(c.to_string().as_bytes())).collect();
            strings.dedup();
            Known::Exactly(strings)
        }
        HirKind::Class(_) => Known::nothing(),
        HirKind::Capture(capture) => analyse(&capture.sub),
        HirKind::Repetition(repetition) => match (repetition.min, repetition.max, analyse(&repetition.sub)) {
            (0, Some(1), Known::Exactly(mut strings)) => {
                strings.push(Vec::new());
                Known::Exactly(strings)
            }
            (0, ..) => Known::nothing(),
            (min, _, Known::Exactly(strings)) if strings.len() == 1 => {
                Known::Needs(Known::Exactly(vec![strings[0].repeat(min.min(8) as usize)]).branches())
            }
            (.., known) => Known::Needs(known.branches()),
        },
        HirKind::Concat(parts) => sequence(parts),
        HirKind::Alternation(parts) => {
            let (mut strings, mut branches) = (Vec::new(), Vec::new());
            for part in parts {
                match analyse(part) {
                    Known::Exactly(more) => strings.extend(more),
                    Known::Needs(more) => branches.extend(more),
                }
            }
            if branches.is_empty() {
                return Known::Exactly(strings);
            }
            // Alternatives that need one clause each are one clause together.
            strings.extend(branches.extract_if(.., |branch| branch.len() == 1).flatten().flatten());
            if !strings.is_empty() {
                branches.extend(Known::Exactly(strings).branches());
            }
            Known::Needs(branches)
        }
    }
}

fn sequence(parts: &[Hir]) -> Known {
    let mut needs: Option<Vec<Branch>> = None;
    let mut require =
        |known: Known| needs = Some(both(needs.take().unwrap_or(vec![Vec::new()]), known.branches()));
    let mut run: Clause = vec![Vec::new()];
    for part in parts {
        match analyse(part) {
            // Short strings are worth many combinations, since they would be found everywhere.
            Known::Exactly(next)
                if run.len().min(next.len()) == 1
                    || run.len() * next.len() <= if shortest(&run) < 6 { 64 } else { 12 } =>
            {
                run = run
                    .iter()
                    .flat_map(|head| next.iter().map(move |tail| [&head[..], tail].concat()))
                    .collect();
            }
            Known::Exactly(next) => require(Known::Exactly(std::mem::replace(&mut run, next))),
            known => {
                require(Known::Exactly(std::mem::replace(&mut run, vec![Vec::new()])));
                require(known);
            }
        }
    }
    match needs {
        Some(needs) => Known::Needs(both(needs, Known::Exactly(run).branches())),
        None => Known::Exactly(run),
    }
}

fn both(mut left: Vec<Branch>, mut right: Vec<Branch>) -> Vec<Branch> {
    if left.len().min(right.len()) > 1 && left.len() * right.len() > MAX_BRANCHES {
        let fewer = if left.len() < right.len() { &mut left } else { &mut right };
        *fewer = vec![merged(std::mem::take(fewer))];
    }
    left.iter().flat_map(|first| right.iter().map(move |second| [&first[..], second].concat())).collect()
}

/// One branch that holds whenever any of `branches` does.
fn merged(branches: Vec<Branch>) -> Branch {
    let best: Option<Vec<Clause>> =
        branches.into_iter().map(|branch| strongest(branch).into_iter().next()).collect();
    best.map(|clauses| clauses.concat()).into_iter().collect()
}

/// The few clauses that ordinary text is least likely to meet, best first.
fn strongest(mut branch: Branch) -> Branch {
    branch.retain(|clause| clause.iter().all(|literal| literal.len() >= MIN_LITERAL));
    for clause in &mut branch {
        clause.iter_mut().for_each(|literal| literal.truncate(MAX_LITERAL));
        clause.sort();
        clause.dedup_by(|longer, shorter| longer.starts_with(shorter));
    }
    branch.sort_by_cached_key(|clause| (commonness(clause), clause.clone()));
    branch.dedup();
    let useful = branch.iter().take_while(|clause| commonness(clause) < 1 << 19).count();
    branch.truncate(useful.clamp(1, MAX_CLAUSES));
    branch
}

/// A rough, relative guess at how often a clause is met.
fn commonness(clause: &Clause) -> u64 {
    clause.iter().map(|literal| (1_u64 << 30) >> rarity(literal).min(30)).sum()
}

/// Roughly, the bits of surprise in meeting these bytes in ordinary text.
pub fn rarity(bytes: &[u8]) -> u32 {
    let of_byte = |byte: &u8| match byte {
        b' ' | 0xc0.. => 1,
        b'e' | b't' | b'a' | b'o' | b'i' | b'n' | b's' | b'h' | b'r' | b'.' | b',' => 2,
        b'a'..=b'z' | 0x80.. => 3,
        _ => 5,
    };
    bytes.iter().map(of_byte).sum()
}

fn shortest(strings: &Clause) -> usize {
    strings.iter().map(Vec::len).min().unwrap_or(0)
}
