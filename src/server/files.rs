//! Telling that the config's files have changed, and whether their writer has finished.
//!
//! `>` and many editors empty a file and then fill it, and the first half of a TOML file is often valid. Nothing
//! in the file says that it is complete, so a reload goes by signs: the file is empty, a process has it open for
//! writing, or it holds only the beginning of what it held before.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use crate::config::{Config, read_text};

/// How long an unchanged file is waited for while a process has it open for writing.
const WAIT_FOR_WRITER: Duration = Duration::from_secs(30);
/// How long a file that was cut short must stay so. Its last section may really have been deleted.
const WAIT_FOR_REST: Duration = Duration::from_secs(3);

/// What tells that a file has changed: where its links lead, its time and its size.
pub(super) type Stamp = Option<(PathBuf, SystemTime, u64)>;

pub(super) fn stamps(paths: &[PathBuf]) -> Vec<Stamp> {
    let stamp = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some((path.canonicalize().ok()?, metadata.modified().ok()?, metadata.len()))
    };
    paths.iter().map(stamp).collect()
}

/// The files of the config that is in force.
pub(super) struct Snapshot {
    paths: Vec<PathBuf>,
    stamps: Vec<Stamp>,
    /// The config and its rule files, each with its inode and its text.
    texts: Vec<(PathBuf, Option<u64>, String)>,
}

impl Snapshot {
    pub fn take(config: &Config) -> Self {
        let paths = config.files();
        let stamps = stamps(&paths);
        let rule_files = config.policies().flat_map(|(_, settings)| &settings.detect.rule_files);
        let rule_files = rule_files.map(|path| (path, read_text(path).unwrap_or_default()));
        let main = config.source.path.iter().map(|path| (path, config.source.text.clone()));
        let texts = main.chain(rule_files).map(|(path, text)| (path.clone(), inode(path), text)).collect();
        Self { paths, stamps, texts }
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    pub fn stamps(&self) -> &[Stamp] {
        &self.stamps
    }

    /// Whether to look again later, for files that have not changed in `still_for`. Whoever `is_asked` for the
    /// reload vouches for a file that is shorter.
    pub fn may_be_half_written(&self, still_for: Duration, is_asked: bool) -> bool {
        let is_cut_short = |(path, old_inode, old): &(PathBuf, Option<u64>, String)| {
            let is_beginning = |new: String| new.len() < old.len() && old.starts_with(&new);
            inode(path) == *old_inode && read_text(path).is_ok_and(is_beginning)
        };
        (!is_asked && still_for < WAIT_FOR_REST && self.texts.iter().any(is_cut_short))
            || (still_for < WAIT_FOR_WRITER && self.has_writer())
    }

    /// Fails if a file that had settings now has none.
    pub fn refuse_emptied(&self) -> Result<(), String> {
        let is_blank =
            |text: &str| text.lines().map(str::trim).all(|it| it.is_empty() || it.starts_with('#'));
        let mut texts = self.texts.iter();
        match texts.find(|(path, _, old)| !is_blank(old) && read_text(path).is_ok_and(|new| is_blank(&new))) {
            Some((path, ..)) => Err(format!(
                "{}: the file is empty; if that is meant, write `version = 1` in it",
                path.display()
            )),
            None => Ok(()),
        }
    }

    /// Linux lists open files in `/proc`, for the processes that this one may look at.
    fn has_writer(&self) -> bool {
        let changed = stamps(&self.paths).into_iter().zip(&self.stamps).filter(|(new, old)| new != *old);
        let changed: Vec<_> = changed.filter_map(|(new, _)| Some(new?.0)).collect();
        let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
        let is_other = |process: &fs::DirEntry| {
            process
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
                .is_some_and(|id: u32| id != std::process::id())
        };
        let mut descriptors =
            entries("/proc".into()).filter(is_other).flat_map(|it| entries(it.path().join("fd")));
        !changed.is_empty()
            && descriptors.any(|it| {
                fs::read_link(it.path()).is_ok_and(|to| changed.contains(&to)) && is_write_only(&it)
            })
    }
}

/// A descriptor's link has the permissions that it was opened with. One that can also read is left out, since
/// programs keep such files open for long.
#[cfg(unix)]
fn is_write_only(descriptor: &fs::DirEntry) -> bool {
    descriptor.metadata().is_ok_and(|link| std::os::unix::fs::MetadataExt::mode(&link) & 0o600 == 0o200)
}

#[cfg(not(unix))]
fn is_write_only(_: &fs::DirEntry) -> bool {
    false
}

/// A file that was renamed into place has a new one, and was complete before it came.
#[cfg(unix)]
fn inode(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|metadata| std::os::unix::fs::MetadataExt::ino(&metadata))
}

#[cfg(not(unix))]
fn inode(_: &Path) -> Option<u64> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_cut_short_in_place_is_waited_for_a_while() {
        let folder = tempfile::TempDir::new().unwrap();
        let (path, other) = (folder.path().join("gateway.toml"), folder.path().join("other.toml"));
        fs::write(&path, "version = 1\nmode = 'monitor'\n").unwrap();
        let snapshot = Snapshot::take(&Config::load(&path).unwrap());
        fs::write(&path, "mode = 'monitor'\n").unwrap();
        assert!(!snapshot.may_be_half_written(Duration::ZERO, false));
        fs::write(&path, "version = 1\n").unwrap();
        assert!(snapshot.may_be_half_written(Duration::ZERO, false));
        assert!(!snapshot.may_be_half_written(WAIT_FOR_REST, false));
        assert!(!snapshot.may_be_half_written(Duration::ZERO, true));
        fs::write(&other, "version = 1\n").unwrap();
        fs::rename(&other, &path).unwrap();
        assert_eq!(snapshot.may_be_half_written(Duration::ZERO, false), !cfg!(unix));
    }
}
