//! Labelled rows as people have them: JSON lines, a JSON array, CSV or TSV, plain or gzipped.

mod columns;
mod json;
mod record;
mod table;

use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

pub use self::columns::Columns;
use self::record::{Fault, Record};
use crate::{config::text_lines, net::BoxError, text::preview, train::evaluation::Row};

const JSON_LINES: &str = "jsonl";
const TABLES: [&str; 3] = ["csv", "tsv", "tab"];
const OTHER_JSON: [&str; 2] = ["json", "ndjson"];
/// The bytes 0x80 to 0x9f of Windows-1252. Its others are those of Latin-1.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// The rows of files, and of the files in folders in the order of their names. What it leaves out of a folder
/// is named on standard error. A row without a source gets its file's name.
pub fn read(paths: &[PathBuf], columns: &Columns) -> Result<Vec<Row>, BoxError> {
    let mut rows = Vec::new();
    for path in paths {
        let before = rows.len();
        if path.is_dir() {
            read_folder(path, columns, &mut rows)?;
        } else {
            rows.extend(read_file(path, columns).map_err(|fault| fault.in_file(path))?);
        }
        if rows.len() == before {
            return Err(format!("{}: there are no rows in it", path.display()).into());
        }
    }
    Ok(rows)
}

fn read_folder(folder: &Path, columns: &Columns, rows: &mut Vec<Row>) -> Result<(), BoxError> {
    let listing = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = listing.map_err(|cause: io::Error| format!("{}: {cause}", folder.display()))?;
    paths.sort();
    for path in paths {
        let (_, extension) = name_of(&path);
        let why = if path.is_dir() {
            "it is a folder; name it to have it read".into()
        } else if extension != JSON_LINES && !TABLES.iter().chain(&OTHER_JSON).any(|it| *it == extension) {
            "its name does not end in .jsonl, .json, .csv or .tsv; name it to have it read".into()
        } else {
            match read_file(&path, columns) {
                Ok(found) if found.is_empty() => "there are no rows in it".into(),
                Ok(found) => {
                    rows.extend(found);
                    continue;
                }
                // Data sets come with tables and JSON that describe them.
                Err(Fault::NotRows(_, why)) if extension != JSON_LINES => why,
                Err(fault) => return Err(fault.in_file(&path).into()),
            }
        };
        eprintln!("skipped {}: {why}", preview(&path.display().to_string(), 500));
    }
    Ok(())
}

fn read_file(path: &Path, columns: &Columns) -> Result<Vec<Row>, Fault> {
    let (stem, extension) = name_of(path);
    let bytes = unpacked(fs::read(path).map_err(Fault::of_file)?)?;
    let is_table = TABLES.contains(&&*extension);
    let text = match decoded(&bytes) {
        Err(_) if is_table && let Some(text) = western(&bytes) => {
            eprintln!("{} is not UTF-8, and was read as Windows-1252", path.display());
            text
        }
        text => text?,
    };
    let is_json = text.trim_start().starts_with(['{', '[']);
    let records = match extension == JSON_LINES || OTHER_JSON.contains(&&*extension) {
        true => json::records(&text)?,
        false if is_table => table::records(&text, columns).or_else(|fault| match is_json {
            true => json::records(&text),
            false => Err(fault),
        })?,
        false if is_json => json::records(&text)?,
        false => table::records(&text, columns)?,
    };
    let row = |(nth, Record { line, item, fields })| match columns.row(fields) {
        Ok(row) if row.source.is_empty() => Ok(Row { source: stem.clone(), ..row }),
        Ok(row) => Ok(row),
        Err(Fault::NotRows(_, why)) if nth == 0 => Err(Fault::NotRows(Some(line), why)),
        Err(Fault::NotRows(_, why) | Fault::Bad(_, why)) => Err(match item {
            Some(item) => Fault::of_file(format!("row {item}: {why}")),
            None => Fault::Bad(Some(line), why),
        }),
    };
    records.into_iter().enumerate().map(row).collect()
}

/// A file's stem and its extension in lower case, both without `.gz`.
fn name_of(path: &Path) -> (String, String) {
    let is_packed = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"));
    let path = if is_packed { path.with_extension("") } else { path.into() };
    let [stem, extension] =
        [path.file_stem(), path.extension()].map(|it| it.unwrap_or_default().to_string_lossy());
    (stem.into(), extension.to_ascii_lowercase())
}

fn unpacked(bytes: Vec<u8>) -> Result<Vec<u8>, Fault> {
    let kind = match bytes[..] {
        [0x1f, 0x8b, ..] => {
            let mut unpacked = Vec::new();
            let read = flate2::read::MultiGzDecoder::new(&bytes[..]).read_to_end(&mut unpacked);
            return read.map(|_| unpacked).map_err(|cause| Fault::of_file(format!("broken gzip: {cause}")));
        }
        [b'P', b'K', 3, 4, ..] => "a workbook or a zip archive",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel workbook",
        [b'P', b'A', b'R', b'1', ..] => "a Parquet file",
        _ => return Ok(bytes),
    };
    Err(Fault::of_file(format!("it is {kind}; save the rows as CSV or JSON lines")))
}

/// The text, with every kind of line break made `\n`.
fn decoded(bytes: &[u8]) -> Result<String, Fault> {
    let mut text = String::with_capacity(bytes.len());
    for (line, number) in text_lines(bytes).map_err(Fault::of_file)?.zip(1..) {
        text.extend([&*line.map_err(|cause| Fault::Bad(Some(number), cause.to_string()))?, "\n"]);
    }
    Ok(text)
}

/// What Excel saves as plain "CSV" in the West. In other scripts' code pages most letters are high bytes, and
/// a file with any UTF-8 in it is damaged rather than old.
fn western(bytes: &[u8]) -> Option<String> {
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let has_foreign_word = bytes.windows(4).any(|run| run.iter().all(|byte| *byte >= 0xc0));
    let decode = |byte: &u8| match byte {
        0x80..=0x9f => WINDOWS_1252.chars().nth(usize::from(byte - 0x80)),
        0 => None,
        _ => Some(char::from(*byte)),
    };
    let text: String = bytes.iter().map(decode).collect::<Option<_>>()?;
    decoded(text.as_bytes()).ok().filter(|_| !has_utf8 && !has_foreign_word)
}
