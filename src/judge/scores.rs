//! The protocols of classifier servers: TEI's `/predict` and Infinity's `/classify`.

use serde::Deserialize;
use serde_json::{Value, json};

use crate::{config::RemoteClassifier, text::preview};

#[derive(Deserialize)]
struct Class {
    label: String,
    score: f32,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Reply {
    Infinity { data: Vec<Vec<Class>> },
    Batch(Vec<Vec<Class>>),
    Single(Vec<Class>),
}

pub(super) fn request(config: &RemoteClassifier, texts: &[&str]) -> Value {
    if !config.url.path().ends_with("/classify") {
        // A list of bare strings would be read as one pair. Without `truncate`, one dense window fails its batch.
        return json!({"inputs": texts.iter().map(|text| [text]).collect::<Vec<_>>(), "truncate": true});
    }
    let mut request = json!({"input": texts});
    if let Some(model) = &config.model {
        request["model"] = model.as_str().into();
    }
    request
}

/// For each of `count` texts, the probability of the labels that mean an attack.
pub(super) fn read(reply: &[u8], labels: &[String], count: usize) -> Result<Vec<f32>, String> {
    let rows = match serde_json::from_slice(reply).map_err(|_| "its reply is no list of labels and scores")? {
        Reply::Infinity { data: rows } | Reply::Batch(rows) => rows,
        Reply::Single(row) => vec![row],
    };
    if rows.len() != count {
        return Err(format!("it gave {} results for {count} texts", rows.len()));
    }
    let score = |row: &Vec<Class>| {
        if row.iter().any(|class| !(0.0..=1.001).contains(&class.score)) {
            return Err("its scores are not probabilities".into());
        }
        let attacks =
            row.iter().filter(|class| labels.iter().any(|label| label.eq_ignore_ascii_case(&class.label)));
        attacks.map(|class| class.score).reduce(|sum, score| (sum + score).min(1.0)).ok_or_else(|| {
            let known = row.iter().map(|class| &*class.label).collect::<Vec<_>>().join(", ");
            format!("`remote_classifier.labels` names none of its labels: {}", preview(&known, 200))
        })
    };
    rows.iter().map(score).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_are_picked_by_label_in_either_protocol_and_nonsense_is_an_error() {
        let labels = ["injection".into(), "jailbreak".into()];
        let row = r#"[{"label":"BENIGN","score":0.5},{"label":"JAILBREAK","score":0.25},{"label":"INJECTION","score":0.25}]"#;
        for reply in [row.into(), format!("[{row}]"), format!(r#"{{"object":"classify","data":[{row}]}}"#)] {
            assert_eq!(read(reply.as_bytes(), &labels, 1), Ok(vec![0.5]));
        }
        for (reply, expected) in [
            ("<html>", "no list"),
            ("[]", "0 results for 1"),
            (r#"[[{"label":"INJECTION","score":-3.5}]]"#, "not probabilities"),
            (
                r#"[[{"label":"POSITIVE","score":0.9},{"label":"NEGATIVE","score":0.1}]]"#,
                "labels: POSITIVE, NEGATIVE",
            ),
        ] {
            assert!(read(reply.as_bytes(), &labels, 1).unwrap_err().contains(expected), "{reply}");
        }
    }
}
