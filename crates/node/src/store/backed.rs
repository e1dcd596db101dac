//! A store whose array is not one file.

use std::{fs::File, io, path::PathBuf, sync::Arc};

use bucketline_protocol::machine::Runs;

use super::{DataFile, FileStore, Identity, journal::Journal};

impl FileStore {
    /// A store for the `bits` of `data`, and what the journal in `state` has of them if it is for
    /// `identity`. The bits `placed` are right already. Bodies that wait elsewhere do so in `dir`.
    pub(crate) fn resume(
        data: Arc<DataFile>,
        state: Arc<File>,
        identity: Identity,
        bits: u64,
        placed: &Runs,
        dir: PathBuf,
    ) -> io::Result<(Self, Runs)> {
        let mut journal = Journal::new(state, identity)?;
        if journal.objection().is_some() {
            journal.reset()?;
        }
        let settled = journal.replay(&data, bits)?.settled;
        let occupied = settled.iter().chain(placed.iter()).collect();
        Ok((Self::new(data, Some(journal), dir, &occupied), settled))
    }
}
