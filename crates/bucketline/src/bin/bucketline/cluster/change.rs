//! One change to a cluster file and the keys beside it, made whole or not at all.

use std::{
    fs::{self, DirBuilder, File},
    io::Write,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::Context;
use bucketline_console::{exit::OrUsage, files};
use bucketline_net::{PublicKey, SecretKey};
use bucketline_node::{cluster::Cluster, directory_of};

use super::document::Document;

pub(super) struct Change {
    pub(super) before: Cluster,
    pub(super) document: Document,
    /// Key files to set aside, each with the key that is to take its place, if any.
    keys: Vec<(PathBuf, Option<SecretKey>)>,
    /// Keeps a second command from changing the file meanwhile.
    _lock: Option<File>,
}

impl Change {
    pub(super) fn begin(path: &Path) -> anyhow::Result<Self> {
        let _lock = File::open(directory_of(path)).ok().filter(|dir| dir.lock().is_ok());
        let before = Cluster::load(path)?;
        let text = fs::read_to_string(path).map_err(anyhow::Error::from);
        let document = text.and_then(|text| Document::parse(&text));
        let document =
            document.with_context(|| format!("cannot edit {}", path.display())).or_usage()?;
        Ok(Self { before, document, keys: Vec::new(), _lock })
    }

    /// The `given` public key, or else that of a new key, which is saved as `owner`'s.
    pub(super) fn key_for(&mut self, owner: &str, given: Option<PublicKey>) -> PublicKey {
        given.unwrap_or_else(|| {
            let key = SecretKey::generate();
            let public = key.public();
            self.replace_key(owner, Some(key));
            public
        })
    }

    pub(super) fn replace_key(&mut self, owner: &str, key: Option<SecretKey>) {
        self.keys.push((self.before.key_path(owner), key));
    }

    /// Checks the new file, and puts it and its keys in place.
    pub(super) fn finish(self) -> anyhow::Result<Cluster> {
        let (path, text) = (self.before.path(), self.document.text());
        let after = Cluster::parse(&text, path)
            .context("nothing was changed, since it would leave the file wrong");
        let after = after.or_usage()?;
        let mut undo = Vec::new();
        let mut install = || -> anyhow::Result<()> {
            for (path, key) in &self.keys {
                let aside =
                    set_aside(path).with_context(|| format!("cannot move {}", path.display()))?;
                undo.push((path, aside));
                if let Some(key) = key {
                    DirBuilder::new().recursive(true).mode(0o700).create(directory_of(path))?;
                    key.save(path)?;
                }
            }
            files::replace(path, |mut file| file.write_all(text.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))
        };
        let installed = install();
        for (path, aside) in undo.into_iter().rev().filter(|_| installed.is_err()) {
            // The first error is the one to report.
            let _ = aside.map_or_else(|| fs::remove_file(path), |aside| fs::rename(aside, path));
        }
        installed.map(|()| after)
    }
}

/// Renames the file at `path`, if there is one, to `PATH.old-N`. No secret key is ever deleted.
fn set_aside(path: &Path) -> std::io::Result<Option<PathBuf>> {
    let exists = |path: &Path| path.symlink_metadata().is_ok();
    let mut names = (1..).map(|number| path.with_added_extension(format!("old-{number}")));
    let aside = names.find(|aside| !exists(aside)).filter(|_| exists(path));
    aside.iter().try_for_each(|aside| fs::rename(path, aside)).map(|()| aside)
}
