//! Records from CSV and TSV, as spreadsheets and scripts save them.

use csv::{ReaderBuilder, StringRecord};
use serde_json::Value;

use super::{
    columns::Columns,
    record::{Fault, Record},
};

const SEPARATORS: [u8; 4] = [b',', b'\t', b';', b'|'];
/// How far down a header is sought, past titles and notes.
const MAX_PREAMBLE: usize = 20;

/// The header is the first row that, under some separator, names a text and a label.
pub fn records(text: &str, columns: &Columns) -> Result<Vec<Record>, Fault> {
    let rows_under =
        |separator| rows(text, separator, true).take(MAX_PREAMBLE).map(move |row| (separator, row));
    let mut candidates: Vec<_> = SEPARATORS.into_iter().flat_map(rows_under).collect();
    candidates.sort_by_key(|(_, (line, _))| *line);
    let Some((separator, (line, header))) = candidates.iter().find(|(_, (_, row))| columns.is_header(row))
    else {
        let widest = candidates.iter().rev().max_by_key(|(_, (_, row))| row.len());
        let Some((_, (line, row))) = widest else { return Ok(Vec::new()) };
        return Err(Fault::NotRows(Some(*line), columns.why_no_header(row)));
    };

    // A script's TSV quotes nothing, so a text that opens with a quotation mark would swallow the rows after it.
    let mut lines = text.lines().skip(*line).filter(|line| !line.trim().is_empty());
    let is_plain = *separator == b'\t' && lines.all(|line| line.split('\t').count() == header.len());
    let body = rows(text, *separator, !is_plain).filter(|(at, row)| at > line && row != header);
    let record = |(line, row): (usize, StringRecord)| {
        if row.iter().skip(header.len()).any(|cell| !cell.trim().is_empty()) {
            let why =
                "the row has more cells than the header; put quotes around a text that holds the separator";
            return Err(Fault::Bad(Some(line), why.into()));
        }
        let cells = row.iter().map(|cell| match cell {
            "" => Value::Null,
            _ if is_plain => unquoted(cell).into(),
            _ => cell.into(),
        });
        let mut fields = serde_json::Map::new();
        for (name, cell) in header.iter().zip(cells.chain(std::iter::repeat(Value::Null))) {
            if fields.insert(name.into(), cell).is_some() && columns.is_needed(name) {
                return Err(Fault::of_file(format!("the header has two columns called {name:?}")));
            }
        }
        Ok(Record { line, item: None, fields })
    };
    body.map(record).collect()
}

/// The rows that are not empty, each with its first line.
fn rows(text: &str, separator: u8, quoting: bool) -> impl Iterator<Item = (usize, StringRecord)> {
    let mut options = ReaderBuilder::new();
    options.has_headers(false).flexible(true).delimiter(separator).quoting(quoting);
    // Only I/O and bad UTF-8 can fail here, and a string has neither.
    let rows = options.from_reader(text.as_bytes()).into_records().flatten();
    rows.filter(|row| row.iter().any(|cell| !cell.trim().is_empty())).map(|row| {
        let (line, byte) = row.position().map_or((1, 0), |at| (at.line() as usize, at.byte() as usize));
        // The position is from before any blank lines.
        (line + text[byte..].bytes().take_while(|byte| *byte == b'\n').count(), row)
    })
}

/// A cell without its quotes, if a spreadsheet could have put them there.
fn unquoted(cell: &str) -> String {
    let inside = cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"'));
    match inside.filter(|inside| !inside.replace("\"\"", "").contains('"')) {
        Some(inside) => inside.replace("\"\"", "\""),
        None => cell.into(),
    }
}
