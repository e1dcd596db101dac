//! Writing a file so that no reader ever sees half of it.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
};

use bucketline_peer::directory_of;

/// Replaces the file that `path` leads to, durably and with its permissions, or else leaves it as
/// it was. Missing directories are made.
pub(crate) fn replace(path: &Path, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
    let old = fs::metadata(path).ok();
    // A rename would put a plain file in the place of a pipe, a device or a link.
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&File::options().write(true).open(path)?);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let dir = directory_of(&path);
    fs::create_dir_all(dir)?;
    let permissions = old.map(|old| old.permissions());
    rename_over(&path, permissions, |file| write(file).and_then(|()| file.sync_all()))?;
    File::open(dir)?.sync_all()
}

/// Writes a new file beside `path`, and renames it over whatever is there. Nothing is synced.
pub(crate) fn rename_over(
    path: &Path,
    permissions: Option<Permissions>,
    write: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    let permissions = permissions.unwrap_or(Permissions::from_mode(0o666));
    let staged =
        tempfile::Builder::new().permissions(permissions).tempfile_in(directory_of(path))?;
    write(staged.as_file())?;
    staged.persist(path)?;
    Ok(())
}
