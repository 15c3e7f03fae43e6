//! Rows drawn from a grammar of phrases; see `training/phrases.txt` for its form.

use std::collections::{BTreeMap, BTreeSet};

/// Deeper nesting means that a list refers to itself.
const MAX_DEPTH: usize = 24;

/// A text, and the name of the list that it came from, without the count.
pub fn draw(grammar: &str, random: &mut fastrand::Rng) -> Result<Vec<(String, String)>, String> {
    let joined = grammar.replace("\n ", " ");
    let mut lists = BTreeMap::new();
    for line in joined.lines().filter(|line| !line.trim().is_empty() && !line.starts_with('#')) {
        let (name, choices) = line.split_once('=').ok_or_else(|| format!("no `=` in `{line:.40}`"))?;
        lists.insert(name.trim(), choices);
    }
    let mut rows = Vec::new();
    for (name, choices) in &lists {
        let Some((name, count)) = name.split_once('*') else { continue };
        let count: u16 = count.parse().map_err(|_| format!("`{name}` has the bad count `{count}`"))?;
        let mut texts = BTreeSet::new();
        for _ in 0..count {
            let text = expand(choices, &lists, random, 0)?;
            texts.insert(
                text.split_whitespace().collect::<Vec<_>>().join(" ").replace(" .", ".").replace(" ,", ","),
            );
        }
        rows.extend(texts.into_iter().map(|text| (text, name.to_owned())));
    }
    Ok(rows)
}

fn expand(
    choices: &str,
    lists: &BTreeMap<&str, &str>,
    random: &mut fastrand::Rng,
    depth: usize,
) -> Result<String, String> {
    if depth > MAX_DEPTH {
        return Err(format!("`{:.40}` is nested without end", choices.trim()));
    }
    let mut open = 0;
    let choices: Vec<_> = choices.split(|c| nesting(&mut open, c) == 0 && c == '|').collect();
    let mut rest = choices[random.usize(..choices.len())];
    let mut text = String::new();
    while let Some(start) = rest.find(['(', '{']) {
        let mut open = 0;
        let len = rest[start..].find(|c| nesting(&mut open, c) == 0);
        let end = start + len.ok_or_else(|| format!("a bracket is not closed in `{rest:.40}`"))?;
        let inner = &rest[start + 1..end];
        text += &rest[..start];
        text += &match rest[start..].starts_with('{') {
            true => {
                let list = lists.get(inner).ok_or_else(|| format!("there is no list `{inner}`"))?;
                expand(list, lists, random, depth + 1)?.trim().to_owned()
            }
            false => expand(inner, lists, random, depth + 1)?,
        };
        rest = &rest[end + 1..];
    }
    Ok(text + rest)
}

/// Counts the brackets that are open after `c`.
fn nesting(open: &mut i32, c: char) -> i32 {
    *open += i32::from(matches!(c, '(' | '{')) - i32::from(matches!(c, ')' | '}'));
    *open
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_combination_is_drawn_once() {
        let rows =
            draw("# note\npet = cat\n  | dog\nrows*99 = a (big|) {pet}", &mut fastrand::Rng::with_seed(1));
        let texts: Vec<_> = rows.unwrap().into_iter().map(|(text, _)| text).collect();
        assert_eq!(texts, ["a big cat", "a big dog", "a cat", "a dog"]);
    }

    #[test]
    fn mistakes_are_errors() {
        for grammar in ["a*1 = {b}", "a*1 = (x", "b = {b}\na*1 = {b}", "a*x = y", "words"] {
            assert!(draw(grammar, &mut fastrand::Rng::with_seed(1)).is_err(), "{grammar}");
        }
    }
}
