//! A look at the output before anything is fetched: what is right already, and what is in the way.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, Metadata},
    path::{Path, PathBuf},
};

use tokio_util::sync::CancellationToken;
use twox_hash::XxHash3_128;

use super::{
    directory::{INDEX, look, open},
    files::{Files, part_name, read_through},
    index::{Index, Record, stamp},
    plan::TreeOptions,
};
use crate::Error;

/// What a survey found.
#[derive(Debug)]
pub(super) struct Survey {
    /// With a record for every file that is in place.
    pub(super) index: Index,
    /// The protected files that lie in the output, by their names there.
    pub(super) protected: Vec<PathBuf>,
}

/// Marks those of `files` that are in place. This blocks, and once `stop` is raised finds no more.
pub(super) fn survey(
    files: &Files,
    options: &TreeOptions,
    stop: &CancellationToken,
) -> Result<Survey, Error> {
    let (directory, count) = (&files.directory, files.listing.entries().len());
    let inside = |path: &PathBuf| {
        Some(path.canonicalize().ok()?.strip_prefix(directory.root()).ok()?.to_owned())
    };
    let protected: Vec<_> = options.protected.iter().filter_map(inside).collect();
    if directory.ignores_case() {
        check_case(files.listing.entries().iter().map(|entry| entry.path.as_str()))?;
    }
    let earlier = open(&directory.state(INDEX), false).map(Index::read).unwrap_or_default();
    let (mut ways, mut found) = (Ways::new(directory.root(), options.delete), Vec::new());
    for file in 0..count {
        let name = files.name(file);
        if protected.iter().any(|path| path.starts_with(&name) || name.starts_with(path)) {
            return Err(Error::settings(format_args!(
                "the tree has {name:?}, which would replace a file that this peer itself uses; \
                 choose another output, or leave it out with --exclude"
            )));
        }
        if let Some(present) = ways.file_at(&name)?
            && let Some(record) = recognise(files, file, &present, earlier.get(&name), stop)
            && let Ok(modified) = present.modified()
        {
            files.keep(file, modified);
            found.push((file, record));
        }
    }
    if found.len() < count {
        directory.mark_incomplete()?;
    }
    // Without --delete, files that this listing lacks stay, and a later one may have them again.
    let mut index = if options.delete { Index::default() } else { earlier };
    found.into_iter().for_each(|(file, record)| index.insert(&files.name(file), record));
    Ok(Survey { index, protected })
}

/// The record for the `present` file, if that has the content which is listed.
fn recognise(
    files: &Files,
    file: usize,
    present: &Metadata,
    earlier: Option<Record>,
    stop: &CancellationToken,
) -> Option<Record> {
    let (entry, content, stamp) = (files.entry(file), files.content(file), stamp(present));
    if present.len() != entry.bytes {
        return None;
    }
    let earlier = earlier.filter(|record| record.content == content);
    if earlier.is_some_and(|record| record.stamp == stamp) {
        return earlier;
    }
    let path = files.destination(file);
    if entry.digest.is_some() {
        files.has_digest(file, &path, stop).then_some(Record { content, stamp, checksum: 0 })
    } else {
        let (earlier, mut hasher) = (earlier?, XxHash3_128::new());
        read_through(&path, stop, |block| hasher.write(block)).ok()?;
        (hasher.finish_128() == earlier.checksum).then_some(Record { stamp, ..earlier })
    }
}

/// Walks to files without following a link, and looks at each directory once.
struct Ways<'a> {
    root: &'a Path,
    may_delete: bool,
    /// Whether each is a directory now.
    directories: HashMap<PathBuf, bool>,
}

impl<'a> Ways<'a> {
    fn new(root: &'a Path, may_delete: bool) -> Self {
        Self { root, may_delete, directories: HashMap::from([(PathBuf::new(), true)]) }
    }

    fn file_at(&mut self, name: &Path) -> Result<Option<Metadata>, Error> {
        self.find(name, Metadata::is_file, "a file")
    }

    fn find(
        &mut self,
        name: &Path,
        is_right: fn(&Metadata) -> bool,
        wanted: &str,
    ) -> Result<Option<Metadata>, Error> {
        let parent = name.parent().expect("the top is known to be a directory");
        if !self.directories.contains_key(parent) {
            let exists = self.find(parent, Metadata::is_dir, "a directory")?.is_some();
            self.directories.insert(parent.into(), exists);
        }
        let path = self.root.join(name);
        match if self.directories[parent] { look(&path)? } else { None } {
            Some(found) if is_right(&found) => Ok(Some(found)),
            Some(found) if !self.may_delete => {
                let kind = match found.file_type() {
                    kind if kind.is_symlink() => "a symbolic link",
                    kind if kind.is_dir() => "a directory",
                    kind if kind.is_file() => "a file",
                    _ => "a special file",
                };
                Err(Error::settings(format_args!(
                    "{path:?} is {kind}, where the tree has {wanted}; move it away, or give \
                     --delete to have it removed"
                )))
            }
            _ => Ok(None),
        }
    }
}

/// Refuses paths that would land on each other where case and Unicode's forms are not told apart.
fn check_case<'a>(paths: impl IntoIterator<Item = &'a str>) -> Result<(), Error> {
    let composer = icu_normalizer::ComposingNormalizer::new_nfc();
    let mut seen = HashMap::new();
    for path in paths {
        for name in path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]) {
            let first = *seen.entry(composer.normalize(name).to_lowercase()).or_insert(name);
            if first != name {
                return Err(Error::settings(format_args!(
                    "the tree has both {first:?} and {name:?}, which are one name on the output's \
                     file system; leave one out with --exclude"
                )));
            }
        }
    }
    Ok(())
}

/// Frees the room of parts from an earlier listing.
pub(super) fn sweep_parts(files: &Files) {
    let found = fs::read_dir(files.directory.parts()).into_iter().flatten().flatten();
    let mut stale: HashSet<_> = found.map(|entry| entry.file_name()).collect();
    stale.retain(|name| name.len() == part_name(0).len());
    for file in (0..files.listing.entries().len()).filter(|&file| !files.is_placed(file)) {
        if stale.is_empty() {
            return;
        }
        stale.remove(std::ffi::OsStr::new(&part_name(files.content(file))));
    }
    for name in stale {
        let _ = fs::remove_file(files.directory.parts().join(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_are_one_where_case_is_ignored_are_found() {
        check_case(["d/a", "d/b", "e/A"]).unwrap();
        for paths in [["README", "readme"], ["D", "d/a"], ["d/\u{e9}", "d/e\u{301}"]] {
            assert!(check_case(paths).unwrap_err().to_string().contains("one name"), "{paths:?}");
        }
    }
}
