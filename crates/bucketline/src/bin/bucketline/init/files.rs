//! Puts a cluster's files in place, all or none.
//!
//! They are written to a staging directory first and then renamed, the cluster file last. Files
//! that they replace move into the staging directory, from where a failure puts them back.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use bucketline_node::cluster::{Cluster, OPERATOR};

use super::keys::Keys;

/// Writes `text` as the cluster's file, the secret keys made for it, and an oracle's key list.
pub(crate) fn write(
    cluster: &Cluster,
    text: &str,
    keys: &Keys,
    replace: bool,
) -> anyhow::Result<()> {
    let key_list =
        cluster.oracle().map(|oracle| cluster.beside(&oracle.keys)).zip(keys.feed_keys.as_deref());
    let mut texts = Vec::from_iter(key_list.map(|(path, text)| (path, text, false)));
    texts.extend(keys.extras.iter().map(|file| (file.path.clone(), &*file.text, file.is_secret)));
    texts.push((cluster.path().into(), text, false));
    let mut targets: Vec<_> =
        keys.made.iter().map(|(owner, _)| cluster.new_key_path(owner)).collect();
    targets.extend(texts.iter().map(|(path, ..)| path.clone()));
    for target in targets.iter().rev() {
        match target.symlink_metadata() {
            Ok(found) if found.is_dir() => bail!("{} is a directory; move it", target.display()),
            Ok(_) if !replace => bail!(
                "{} already exists; choose another --dir, or add --force to replace the cluster \
                 and its keys",
                target.display()
            ),
            _ => {}
        }
    }

    let dir = cluster.path().parent().unwrap_or(Path::new("."));
    let key_dir = cluster.new_key_path(OPERATOR).with_file_name("");
    let install = || -> anyhow::Result<()> {
        fs::create_dir_all(dir)?;
        let stage = tempfile::Builder::new().prefix(".init-").tempdir_in(dir)?;
        let staged = |index: usize| stage.path().join(index.to_string());
        for (index, (_, key)) in keys.made.iter().enumerate() {
            key.save(staged(index))?;
        }
        for (index, (_, text, is_secret)) in (keys.made.len()..).zip(&texts) {
            let mode = if *is_secret { 0o600 } else { 0o666 };
            let mut file =
                File::options().write(true).create_new(true).mode(mode).open(staged(index))?;
            file.write_all(text.as_bytes())?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&key_dir)?;

        let mut moves = Vec::new();
        for (index, target) in targets.iter().enumerate() {
            if target.symlink_metadata().is_ok() {
                moves.push((target.clone(), staged(index).with_extension("old")));
            }
            moves.push((staged(index), target.clone()));
        }
        Ok(rename_all(&moves)?)
    };
    install().with_context(|| format!("cannot write the cluster to {}", dir.display()))
}

/// Makes every move, or undoes those that it made.
fn rename_all(moves: &[(PathBuf, PathBuf)]) -> io::Result<()> {
    for (done, (from, to)) in moves.iter().enumerate() {
        if let Err(error) = fs::rename(from, to) {
            for (from, to) in moves[..done].iter().rev() {
                // The first error is the one to report.
                let _ = fs::rename(to, from);
            }
            return Err(error);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_move_undoes_the_earlier_ones() {
        let dir = tempfile::tempdir().unwrap();
        let at = |name| dir.path().join(name);
        fs::write(at("key"), "old").unwrap();
        fs::write(at("staged"), "new").unwrap();
        let moves = [("key", "kept"), ("staged", "key"), ("missing", "file")];
        assert!(rename_all(&moves.map(|(from, to)| (at(from), at(to)))).is_err());
        assert_eq!(fs::read_to_string(at("key")).unwrap(), "old");
    }
}
