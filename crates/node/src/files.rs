//! The directory that a file is in.

use std::{fs::File, path::Path};

/// The directory that holds `path`, which for a bare name is the current one.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a rename to `path` durable. Some file systems cannot sync a directory, and that is no
/// error: the rename is atomic all the same.
pub fn sync_rename(path: &Path) {
    let _ = File::open(directory_of(path)).and_then(|dir| dir.sync_all());
}
