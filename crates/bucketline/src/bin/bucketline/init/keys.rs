//! The keys of a new cluster, and the files that are written with them.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use bucketline_net::{PublicKey, SecretKey};
use bucketline_node::cluster::Role;

/// The keys of a cluster in the making, by their owners' names.
#[derive(Default)]
pub(crate) struct Keys {
    /// Public halves that were handed over and are not used yet.
    pub(super) given: BTreeMap<String, PublicKey>,
    pub(super) made: Vec<(String, SecretKey)>,
    /// The text of an oracle's key list, which is written along with them.
    pub(crate) feed_keys: Option<String>,
    /// Other files to write along with them.
    pub(crate) extras: Vec<Extra>,
}

/// A file that is written with a cluster's.
pub(crate) struct Extra {
    pub(crate) path: PathBuf,
    pub(crate) text: String,
    /// Whether only its owner may read it.
    pub(crate) is_secret: bool,
}

impl Keys {
    /// The key that was made for `owner`.
    pub(crate) fn secret(&self, owner: &str) -> Option<&SecretKey> {
        self.made.iter().find(|(name, _)| name == owner).map(|(_, key)| key)
    }

    /// The key that `owner` gave, or else a new one.
    pub(crate) fn assign(&mut self, owner: &str) -> PublicKey {
        self.given.remove(owner).unwrap_or_else(|| {
            let key = SecretKey::generate();
            self.made.push((owner.into(), key.clone()));
            key.public()
        })
    }

    pub(super) fn give(&mut self, argument: &str) -> Result<(), String> {
        let (who, key) = argument.split_once('=').ok_or("write it as WHO=KEY")?;
        let owner = match who.trim().to_lowercase() {
            id if id.parse::<usize>().is_ok() => format!("peer-{id}"),
            name if name == "source-1" => Role::Source.name(1),
            name => name,
        };
        let text = if key.trim().starts_with("ed25519") && !Path::new(key).exists() {
            key.into()
        } else {
            bucketline_oracle::text::read_config(Path::new(key)).map_err(|e| e.to_string())?
        };
        let key = text.parse().map_err(|error| format!("for {owner}: {error}"))?;
        match self.given.insert(owner.clone(), key) {
            Some(_) => Err(format!("{owner} is given two keys")),
            None => Ok(()),
        }
    }
}
