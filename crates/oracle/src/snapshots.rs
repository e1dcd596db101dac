//! A table that is rewritten while it is served: one snapshot for each round.
//!
//! A peer that asks for a round again always gets what it got first, a failure included. Others get
//! the same once more than b peers have it. Until then they get the file as it is, or a liar could
//! ask for next week's rounds now, and have today's values served in them.

use std::collections::VecDeque;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{io, thread};

use bucketline_protocol::{PeerId, Settings};

use crate::text::{Text, TextError, read_bounded};
use crate::{Feed, Table, TableError, TableOptions};

/// More rounds than a peer has under way at once. Each may keep another version in memory.
const ROUNDS_PER_PEER: usize = 8;
/// A file that has not changed for this long is taken to be whole.
const QUIET: Duration = Duration::from_millis(200);
/// With [`QUIET`], some three seconds: well inside the time that a peer waits for an answer.
const MAX_TRIES: usize = 15;
/// Some file systems keep times to two seconds, so until then a change may leave no trace.
const COARSEST_CLOCK: Duration = Duration::from_secs(2);

/// What was made of one version of the table, or why it cannot be served.
pub type Snapshot<T> = Arc<Result<T, String>>;

type Prepare<T> = Box<dyn Fn(Result<&Table, &TableError>, &Feed) -> Result<T, String> + Send>;

/// What tells one version of a file from the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    length: u64,
    modified: (i64, i64),
    /// Unlike the time of modification, this cannot be set, as `cp -p` would.
    changed: (i64, i64),
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        Self {
            inode: file.ino(),
            length: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
            changed: (file.ctime(), file.ctime_nsec()),
        }
    }

    /// Whether any further change is sure to give another stamp.
    fn is_settled(&self) -> bool {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        now.saturating_sub(self.changed.0.unsigned_abs()) > COARSEST_CLOCK.as_secs()
    }
}

/// One reading of the file.
struct Version {
    bytes: Vec<u8>,
    /// `None` if the file could change again and keep its stamp.
    stamp: Option<Stamp>,
}

/// The snapshots of one table. Its methods block.
pub struct Snapshots<T> {
    path: PathBuf,
    feed: Feed,
    options: TableOptions,
    prepare: Prepare<T>,
    max_liars: usize,
    /// A pipe can be read only once.
    is_file: bool,
    /// Whether the last good version ended its last line. If so, one that does not is cut short.
    ends_lines: bool,
    latest: Snapshot<T>,
    latest_hash: Option<blake3::Hash>,
    latest_stamp: Option<Stamp>,
    /// What each peer was given, newest last.
    given: Vec<VecDeque<(u64, Snapshot<T>)>>,
}

impl<T> Snapshots<T> {
    /// Reads the table, which must be good now. `prepare` makes a snapshot of each new version.
    pub fn new(
        path: &Path,
        feed: Feed,
        options: TableOptions,
        settings: Settings,
        prepare: impl Fn(Result<&Table, &TableError>, &Feed) -> Result<T, String> + Send + 'static,
    ) -> Result<Self, TableError> {
        let Version { bytes, stamp } = read_when_quiet(path)?;
        let text = Text::decode(path, &bytes, options.encoding)?;
        let latest = Arc::new(prepare(Ok(&Table::parse(&text, &feed, &options)?), &feed));
        Ok(Self {
            path: path.into(),
            feed,
            options,
            prepare: Box::new(prepare),
            max_liars: settings.max_liars(),
            is_file: path.is_file(),
            ends_lines: text.content().ends_with('\n'),
            latest,
            latest_hash: Some(blake3::hash(&bytes)),
            latest_stamp: stamp,
            given: (0..settings.peers()).map(|_| VecDeque::new()).collect(),
        })
    }

    /// The snapshot for `peer` in `round`. A peer that names no round gets the table as it is now.
    pub fn get(&mut self, peer: PeerId, round: Option<u64>) -> Snapshot<T> {
        let Some(round) = round else { return self.current() };
        let given_to = |peer: usize| {
            self.given[peer].iter().find(|(number, _)| *number == round).map(|(_, it)| it)
        };
        if let Some(own) = given_to(peer.index()) {
            return own.clone();
        }
        let all: Vec<_> = (0..self.given.len()).filter_map(given_to).cloned().collect();
        let holders = |one: &Snapshot<T>| all.iter().filter(|it| Arc::ptr_eq(it, one)).count();
        let shared = all.iter().find(|snapshot| holders(snapshot) > self.max_liars).cloned();
        let snapshot = shared.unwrap_or_else(|| self.current());
        let own = &mut self.given[peer.index()];
        if own.len() == ROUNDS_PER_PEER {
            own.pop_front();
        }
        own.push_back((round, snapshot.clone()));
        snapshot
    }

    fn current(&mut self) -> Snapshot<T> {
        let stamp = fs::metadata(&self.path).ok().map(|file| Stamp::of(&file));
        if self.is_file && (stamp.is_none() || stamp != self.latest_stamp) {
            let version = read_when_quiet(&self.path);
            let hash = version.as_ref().ok().map(|version| blake3::hash(&version.bytes));
            self.latest_stamp = version.as_ref().ok().and_then(|version| version.stamp);
            if hash.is_none() || hash != self.latest_hash {
                let table = version.and_then(|version| self.parse(&version.bytes));
                self.latest = Arc::new((self.prepare)(table.as_ref(), &self.feed));
                self.latest_hash = hash;
            }
        }
        self.latest.clone()
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<Table, TableError> {
        let text = Text::decode(&self.path, bytes, self.options.encoding)?;
        let ends_line = text.content().ends_with('\n');
        if self.ends_lines && !ends_line && !text.content().is_empty() {
            return Err(TableError::CutShort { path: self.path.clone() });
        }
        let table = Table::parse(&text, &self.feed, &self.options)?;
        self.ends_lines = ends_line;
        Ok(table)
    }
}

/// Reads a file once nothing is writing to it. One that is replaced by a rename meanwhile is whole.
fn read_when_quiet(path: &Path) -> Result<Version, TableError> {
    let attempt = || {
        let file = File::open(path)?;
        let before = file.metadata()?;
        // A time in the future comes from another machine's clock, and proves nothing.
        let age = SystemTime::now().duration_since(before.modified()?).unwrap_or_default();
        let stamp = Stamp::of(&before);
        let is_settled = stamp.is_settled();
        thread::sleep(QUIET.saturating_sub(age));
        let bytes = read_bounded(&file)?;
        let after = Stamp::of(&file.metadata()?);
        // Being replaced by a rename counts as a change, and leaves the content alone.
        let is_whole = !before.is_file() || after == Stamp { changed: after.changed, ..stamp };
        let stamp = is_settled.then_some(stamp);
        io::Result::Ok(is_whole.then_some(Version { bytes, stamp }))
    };
    let read = (0..MAX_TRIES).find_map(|_| attempt().transpose());
    let read = read.ok_or_else(|| TableError::StillChanging { path: path.into() })?;
    Ok(read.map_err(|cause| TextError::Io { path: path.into(), cause })?)
}
