//! The one secret of a fetch, and the keys that every holder derives from it.
//!
//! The derivation is a format: machines with different releases must arrive at the same keys.

use std::{
    fmt,
    fs::File,
    io::{Read, Write},
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::{Context, ensure};
use bucketline_net::SecretKey;
use bucketline_oracle::text::Text;

/// Holds the secret when no file does. It is no flag, since command lines are public.
pub(super) const VARIABLE: &str = "BUCKETLINE_SECRET";

/// Anyone who connects learns a public key, and can then try guesses at leisure.
const SHORTEST: usize = 16;
/// A longer file is not a secret, and may never end.
const LONGEST_FILE: u64 = 64 << 10;

const KEY_CONTEXT: &str = "bucketline fetch key v1";

/// A secret that is long enough.
pub(super) struct Secret(Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl Secret {
    /// The secret in `file`, or else in the variable, if there is one.
    pub(super) fn find(file: Option<&Path>) -> anyhow::Result<Option<Self>> {
        match (file, std::env::var_os(VARIABLE).filter(|value| !value.is_empty())) {
            (Some(path), _) => Self::read(path).context("--secret-file").map(Some),
            (None, Some(value)) => Self::new(value.as_encoded_bytes()).context(VARIABLE).map(Some),
            (None, None) => Ok(None),
        }
    }

    /// A secret that only this user's processes on this machine know, made on first use. It lets
    /// the tasks of one machine find each other when the user gave none.
    pub(super) fn of_this_user() -> anyhow::Result<Self> {
        let (user, dir) = (rustix::process::geteuid().as_raw(), std::env::temp_dir());
        let path = dir.join(format!("bucketline-{user}.secret"));
        let find = || {
            let mut new = tempfile::NamedTempFile::new_in(&dir)?;
            new.write_all(SecretKey::generate().to_secret_text().as_bytes())?;
            // If there is one already, that is the one.
            let _ = new.persist_noclobber(&path);
            let found = path.symlink_metadata()?;
            let is_private = found.is_file() && found.uid() == user && found.mode() & 0o077 == 0;
            ensure!(is_private, "it is not this user's private file");
            Self::read(&path)
        };
        find().with_context(|| format!("cannot use {}; set {VARIABLE}", path.display()))
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        // The path is not shown: it may be the secret itself, typed in the wrong place.
        let file = File::open(path).context("cannot open it")?;
        file.take(LONGEST_FILE + 1).read_to_end(&mut bytes).context("cannot read it")?;
        ensure!(bytes.len() as u64 <= LONGEST_FILE, "it is too long to be a secret");
        // However an editor saved it, text must give the same keys as it does in the variable.
        match Text::decode(path, &bytes, None) {
            Ok(text) => Self::new(text.content().as_bytes()),
            Err(_) => Self::new(&bytes),
        }
    }

    pub(super) fn new(bytes: &[u8]) -> anyhow::Result<Self> {
        let bytes = bytes.trim_ascii();
        ensure!(
            bytes.len() >= SHORTEST,
            "the secret is too short: it needs {SHORTEST} characters, and `bucketline secret` makes \
             a good one"
        );
        Ok(Self(bytes.into()))
    }

    /// The key of `owner`, such as `peer-3`, in the job with this name.
    pub(super) fn key(&self, job: &str, owner: &str) -> SecretKey {
        let mut hasher = blake3::Hasher::new_derive_key(KEY_CONTEXT);
        for part in [&self.0, job.as_bytes(), owner.as_bytes()] {
            hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
        }
        SecretKey::from_seed(hasher.finalize().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "0123456789abcdef0123456789abcdef";

    fn key(secret: &str, job: &str, owner: &str) -> String {
        Secret::new(secret.as_bytes()).unwrap().key(job, owner).public().to_string()
    }

    #[test]
    fn the_first_derivation_is_kept_and_every_input_counts() {
        let pinned = key(SECRET, "job", "peer-1");
        assert_eq!(pinned, include_str!("../../tests/fixtures/fetch-key-v1.txt").trim());
        assert_ne!(pinned, key(&SECRET[1..], "job", "peer-1"));
        assert_ne!(pinned, key(SECRET, "job", "peer-2"));
        assert_ne!(pinned, key(SECRET, "jo", "bpeer-1"));
    }

    #[test]
    fn a_file_gives_the_same_keys_however_it_was_saved() {
        let marked = format!("\u{feff}{SECRET}\r\n");
        let utf16 = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [format!("{SECRET}\n").into_bytes(), marked.into_bytes(), utf16] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(Secret::read(file.path()).unwrap().0, SECRET.as_bytes());
        }
    }
}
