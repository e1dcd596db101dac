//! `--delete`: removing from the output what the source does not list.
//!
//! What the filter leaves out stays, as with `rsync`. Links are removed, never followed.

use std::{fs, io, path::PathBuf};

use bucketline_source::tree::{Filter, STATE_DIR};

use super::files::Files;
use crate::Error;

/// Removes all but the listed, the filtered out and the `protected`, and counts the files removed.
pub(super) fn prune(files: &Files, filter: &Filter, protected: &[PathBuf]) -> Result<u64, Error> {
    let (root, listing) = (files.directory.root(), &files.listing);
    let (mut directories, mut next, mut removed) = (vec![PathBuf::new()], 0, 0);
    while let Some(directory) = directories.get(next).cloned() {
        next += 1;
        let mut visit = || -> io::Result<()> {
            for found in fs::read_dir(root.join(&directory))? {
                let found = found?;
                let (name, kind) = (directory.join(found.file_name()), found.file_type()?);
                let text = name.to_string_lossy();
                let is_ours = text.eq_ignore_ascii_case(STATE_DIR) || protected.contains(&name);
                let is_listed = name.to_str().is_some_and(|name| listing.has_file(name));
                if is_ours || (is_listed && kind.is_file()) {
                } else if kind.is_dir() {
                    directories.push(name);
                } else if filter.wants(&text) || listing.has_directory(&text) {
                    fs::remove_file(found.path())?;
                    removed += 1;
                }
            }
            Ok(())
        };
        visit().map_err(|error| Error::storage("delete from", &root.join(&directory), &error))?;
    }
    // The deepest come last. One that still holds something refuses, and stays.
    for name in directories[1..].iter().rev() {
        let text = name.to_string_lossy();
        let is_wanted = filter.wants(&text) || filter.wants(&format!("{text}/"));
        if is_wanted && !listing.has_directory(&text) {
            let _ = fs::remove_dir(root.join(name));
        }
    }
    Ok(removed)
}
