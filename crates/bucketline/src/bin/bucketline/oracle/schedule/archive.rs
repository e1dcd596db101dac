//! A schedule's directory: a subdirectory for each recent round, named by its number.
//!
//! A daemon that is asked for a round again hands over its old report, so a repeated number would
//! publish old values as new. Numbers come from the clock, which survives the loss of this
//! directory, and exceed every number here, which survives a clock that is set back.

use std::{
    collections::BTreeSet,
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use anyhow::{Context, bail};

/// Unix time in milliseconds from 2001 to 2286. A directory with another name is not ours to remove.
const NUMBERS: std::ops::Range<u64> = 1_000_000_000_000..10_000_000_000_000;

pub(super) struct Archive {
    dir: PathBuf,
    rounds: BTreeSet<u64>,
    keep: usize,
    _lock: File,
}

impl Archive {
    /// Makes `dir` if need be, and keeps any other schedule out of it.
    pub(super) fn claim(dir: &Path, keep: usize) -> anyhow::Result<Self> {
        let open = || {
            fs::create_dir_all(dir)?;
            let names = fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name()));
            io::Result::Ok((
                File::create(dir.join(".lock"))?,
                names.collect::<io::Result<Vec<_>>>()?,
            ))
        };
        let (lock, names) = open().with_context(|| format!("cannot keep rounds in {dir:?}"))?;
        // Where the file system has no locks, making a round's directory still claims its number.
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("another schedule is using {dir:?}; stop it, or choose other --reports");
        }
        let numbers = names.iter().filter_map(|name| name.to_str()?.parse().ok());
        let rounds = numbers.filter(|number| NUMBERS.contains(number)).collect();
        Ok(Self { dir: dir.into(), rounds, keep, _lock: lock })
    }

    pub(super) fn next_number(&self) -> u64 {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        now.max(self.rounds.last().map_or(NUMBERS.start, |last| last + 1))
    }

    /// Puts `number` on record before any daemon hears of it, and removes the oldest rounds.
    pub(super) fn begin(&mut self, number: u64) -> anyhow::Result<PathBuf> {
        let path = self.dir.join(number.to_string());
        fs::create_dir(&path).with_context(|| format!("cannot make {path:?}"))?;
        bucketline_node::sync_rename(&path);
        self.rounds.insert(number);
        while self.rounds.len() > self.keep
            && let Some(oldest) = self.rounds.pop_first()
        {
            if let Err(error) = fs::remove_dir_all(self.dir.join(oldest.to_string())) {
                tracing::warn!("cannot remove round {oldest} from {:?}: {error}", self.dir);
            }
        }
        Ok(path)
    }
}
