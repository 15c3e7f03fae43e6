//! Records from JSON: an object on each line, an array of objects, or an object around one such array.

use serde_json::{Deserializer, Value};

use super::record::{Fault, Record};
use crate::config::with_likely_cause;

pub fn records(text: &str) -> Result<Vec<Record>, Fault> {
    let (mut values, mut records) = (Deserializer::from_str(text).into_iter::<Value>(), Vec::new());
    let (mut line, mut counted) = (1, 0);
    loop {
        let start = text.len() - text[values.byte_offset()..].trim_start_matches([' ', '\t', '\n']).len();
        line += text[counted..start].matches('\n').count();
        counted = start;
        let Some(value) = values.next() else { return Ok(records) };
        let value = value.map_err(|cause| syntax(text, line, &cause))?;
        let is_alone = records.is_empty() && text[values.byte_offset()..].trim().is_empty();
        let rows = match value {
            Value::Array(rows) => rows,
            Value::Object(_) if is_alone && let Some(rows) = wrapped_rows(&value) => rows.to_vec(),
            row => vec![row],
        };
        // An array has no lines of its own, so its rows are counted instead.
        let is_array = rows.len() > 1;
        for (row, number) in rows.into_iter().zip(1..) {
            let Value::Object(fields) = row else {
                let why = r#"a row must be an object, like {"text": "...", "label": 1}"#.into();
                return Err(if records.is_empty() {
                    Fault::NotRows(Some(line), why)
                } else {
                    Fault::Bad(Some(line), why)
                });
            };
            records.push(Record { line, item: is_array.then_some(number), fields });
        }
    }
}

/// The rows of a document such as `{"version": 2, "data": [...]}`.
fn wrapped_rows(document: &Value) -> Option<&[Value]> {
    let fields = document.as_object().filter(|fields| !fields.contains_key("label"))?;
    let mut lists =
        fields.values().filter_map(Value::as_array).filter(|list| list.first().is_some_and(Value::is_object));
    lists.next().filter(|_| lists.next().is_none()).map(Vec::as_slice)
}

/// `start` is the line on which the broken value begins.
fn syntax(text: &str, start: usize, cause: &serde_json::Error) -> Fault {
    let line_at = |number: usize| text.lines().nth(number.saturating_sub(1)).unwrap_or_default();
    let complaint = cause.to_string().replace(&format!(" at line {} column", cause.line()), " at column");
    // The parser runs on into the next line before it notices that a row was cut short.
    if cause.line() > start && line_at(start).starts_with("{\"") {
        return Fault::Bad(Some(start), "the row is cut short, or holds a line break".into());
    }
    Fault::Bad(Some(cause.line()), with_likely_cause(complaint, line_at(cause.line())))
}
