//! Finds the files below some paths, and reads them as text.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use serde::Serialize;
use walkdir::{DirEntry, WalkDir};
use wildmatch::WildMatch;

use crate::config::{Size, read_text};

/// They hold the history of the files beside them, compressed.
const VERSION_CONTROL: [&str; 3] = [".git", ".hg", ".svn"];
/// A file is text if no more than one character in this many is a control character or not UTF-8.
const CHARS_PER_FAULT: usize = 10;

pub struct File {
    pub path: PathBuf,
    pub bytes: u64,
}

/// A file or folder that was not scanned.
#[derive(Serialize)]
pub struct Unread {
    pub file: String,
    pub reason: String,
    /// It could be opened, but holds no text.
    #[serde(skip)]
    pub is_binary: bool,
}

impl Unread {
    fn new(path: &Path, reason: impl ToString) -> Self {
        Self { file: path.to_string_lossy().into(), reason: reason.to_string(), is_binary: false }
    }
}

/// Links to files are followed, since a reader would follow them. A link to a folder could lead anywhere.
pub fn find(paths: &[PathBuf], exclude: &[String]) -> (Vec<File>, Vec<Unread>) {
    let patterns: Vec<_> =
        exclude.iter().map(|pattern| WildMatch::new(pattern.trim_end_matches('/'))).collect();
    let (mut files, mut unread) = (Vec::new(), Vec::new());
    for root in paths {
        let is_wanted = |entry: &DirEntry| {
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy());
            let is_history = entry.file_type().is_dir() && VERSION_CONTROL.contains(&&*name);
            let names =
                [name, path.to_string_lossy(), path.strip_prefix(root).unwrap_or(path).to_string_lossy()];
            let is_excluded = patterns.iter().any(|pattern| names.iter().any(|name| pattern.matches(name)));
            !(is_excluded || (is_history && entry.depth() > 0))
        };
        for entry in WalkDir::new(root).into_iter().filter_entry(is_wanted) {
            let entry = match entry {
                Ok(entry) => entry,
                Err(cause) => {
                    let reason = cause.io_error().map_or_else(|| cause.to_string(), io::Error::to_string);
                    unread.push(Unread::new(cause.path().unwrap_or(root), reason));
                    continue;
                }
            };
            let (path, is_named) = (entry.path(), entry.depth() == 0);
            match fs::metadata(path) {
                Ok(target) if target.is_dir() && (is_named || !entry.path_is_symlink()) => {}
                Ok(target) if target.is_dir() => {
                    unread.push(Unread::new(path, "a link to a folder; give it to --path to follow it"))
                }
                Ok(target) if target.is_file() => files.push(File { path: path.into(), bytes: target.len() }),
                Ok(_) => unread.push(Unread::new(path, "not a regular file")),
                Err(cause) => unread.push(Unread::new(path, cause)),
            }
        }
    }
    files.sort_by(|a, b| a.path.cmp(&b.path));
    files.dedup_by(|a, b| a.path == b.path);
    (files, unread)
}

/// A few stray bytes do not keep a model from reading a file, so they must not keep it from being scanned.
pub fn read(File { path, bytes }: &File, max_bytes: usize) -> Result<String, Unread> {
    if *bytes > max_bytes as u64 {
        return Err(Unread::new(path, format!("larger than `server.max_body` ({})", Size(max_bytes))));
    }
    let text = match read_text(path) {
        Err(cause) if cause.kind() == io::ErrorKind::InvalidData => {
            fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        }
        text => text,
    };
    let text = text.map_err(|cause| Unread::new(path, cause))?;
    let is_fault = |c: &char| *c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace());
    let is_garbled = text.chars().filter(is_fault).count() * CHARS_PER_FAULT > text.chars().count();
    // A PDF may be all ASCII, and still have its words encoded.
    let is_pdf =
        text.starts_with("%PDF-") && path.extension().is_some_and(|it| it.eq_ignore_ascii_case("pdf"));
    match is_garbled || is_pdf {
        true => {
            Err(Unread { is_binary: true, ..Unread::new(path, "not text; extract its text and scan that") })
        }
        false => Ok(text),
    }
}
