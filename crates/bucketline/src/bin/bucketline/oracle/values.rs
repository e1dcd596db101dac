//! Where published values go: to standard output, or to a file that is never seen half written.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::Context;
use bucketline_console::files;
use bucketline_oracle::Publication;

/// How values are written.
#[derive(Clone, Copy, Debug)]
pub(super) enum Format {
    Csv,
    Json,
}

impl Format {
    /// JSON for a name that ends in `.json`, and CSV for any other.
    pub(super) fn of(path: &Path) -> Self {
        let is_json = path.extension().is_some_and(|end| end.eq_ignore_ascii_case("json"));
        if is_json { Self::Json } else { Self::Csv }
    }

    fn write(self, publication: &Publication, out: impl Write) -> io::Result<()> {
        match self {
            Self::Csv => publication.write_csv(out),
            Self::Json => publication.write_json(out),
        }
    }
}

/// Finds out before a run, and not after it, that nothing can be saved at `path`.
pub(super) fn check_writable(path: &Path) -> anyhow::Result<()> {
    let check = || {
        if path.metadata().map_or(true, |old| old.is_file()) {
            let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
            let nearest = path.ancestors().skip(1).find(|dir| dir.exists());
            tempfile::tempfile_in(nearest.unwrap_or(&path))?;
        }
        io::Result::Ok(())
    };
    check().with_context(|| format!("cannot write the values to {}", path.display()))
}

/// Prints the values. A reader that has gone, as `head` does, is no error.
pub(super) fn print(publication: &Publication, format: Format) -> anyhow::Result<()> {
    match format.write(publication, io::stdout().lock()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write to standard output"),
    }
}

/// Writes the values to `path`. If that fails, a file that was there is unchanged.
pub(super) fn save(publication: &Publication, format: Format, path: &Path) -> anyhow::Result<()> {
    files::replace(path, |file| format.write(publication, file))
        .with_context(|| format!("cannot write the values to {}", path.display()))
}
