//! What a server serves.

use std::path::{Path, PathBuf};
use std::{fmt, io, sync::Arc};

use bucketline_protocol::PeerId;
use bytes::Bytes;
use rustix::io::Errno;

use super::file::PinnedFile;
use crate::{ErrorKind, ObjectName, RandomArray, SourceError};

/// What a [`Server`](super::Server) serves: one object with no name, or a directory of named ones.
#[derive(Clone)]
pub struct Content(Kind);

#[derive(Clone)]
enum Kind {
    File(PathBuf),
    Dir(PathBuf),
    Random(RandomArray),
    Memory { version: String, view: Arc<dyn Fn(PeerId) -> Bytes + Send + Sync> },
    Feed { id: ObjectName, snapshot: Arc<Snapshot> },
}

type Snapshot = dyn Fn(PeerId, Option<u64>) -> Result<Content, String> + Send + Sync;

impl Content {
    /// The file at `path`, as it is whenever a peer opens it. Fails if it cannot be read now.
    pub fn file(path: impl AsRef<Path>) -> Result<Self, SourceError> {
        let path = path.as_ref();
        PinnedFile::open(path).map_err(|error| unservable(path, &error))?;
        Ok(Self(Kind::File(path.into())))
    }

    /// The files under `path`, by name. Fails if it cannot be listed now.
    pub fn dir(path: impl AsRef<Path>) -> Result<Self, SourceError> {
        let path = path.as_ref();
        path.read_dir().map_err(|error| unservable(path, &error))?;
        Ok(Self(Kind::Dir(path.into())))
    }

    /// A seeded array.
    pub fn random(array: RandomArray) -> Self {
        Self(Kind::Random(array))
    }

    /// These bytes. Their digest is the version.
    pub fn memory(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self::per_peer(&bytes.clone(), move |_| bytes.clone())
    }

    /// Whatever `view` gives for a peer, each time that peer connects, all under the version that
    /// [`memory`](Self::memory) would give `claimed`. This is for playing a source that lies.
    pub fn per_peer(
        claimed: &[u8],
        view: impl Fn(PeerId) -> Bytes + Send + Sync + 'static,
    ) -> Self {
        let version = format!("blake3-{:.32}", blake3::hash(claimed).to_hex().as_str());
        Self(Kind::Memory { version, view: Arc::new(view) })
    }

    /// An oracle's feed, under the name `id` or under none. `snapshot` gives the one object that a
    /// peer gets in a round, or the reason to refuse it, and may block.
    ///
    /// Cells carry no keys, so an oracle's peer asks for its feed by name. One with another key
    /// list is then refused, where it would otherwise take values for the wrong keys.
    pub fn feed(
        id: ObjectName,
        snapshot: impl Fn(PeerId, Option<u64>) -> Result<Self, String> + Send + Sync + 'static,
    ) -> Self {
        Self(Kind::Feed { id, snapshot: Arc::new(snapshot) })
    }

    /// The directory that it serves.
    pub(super) fn directory(&self) -> Result<PathBuf, SourceError> {
        let Kind::Dir(dir) = &self.0 else {
            let why = "it serves one object, which cannot be listed; start it with --dir";
            return Err(SourceError::new(ErrorKind::NotFound, why));
        };
        Ok(dir.clone())
    }

    /// May block.
    pub(super) fn open(
        &self,
        name: Option<&ObjectName>,
        peer: PeerId,
        round: Option<u64>,
    ) -> Result<Object, SourceError> {
        let missing = |why: &str| Err(SourceError::new(ErrorKind::NotFound, why));
        let file = |opened: io::Result<PinnedFile>| {
            let file = opened.map_err(|error| unopened(name, &error))?;
            Ok(Object { bits: file.bits(), version: file.version(), data: Data::File(file) })
        };
        match (&self.0, name) {
            (Kind::Dir(dir), Some(name)) => file(PinnedFile::open_under(dir, name)),
            (Kind::Dir(_), None) => missing(
                "it serves a directory, and no object was named; use `bucketline get NAME`, or \
                 --source / for all of it, or start it with --file",
            ),
            (Kind::Feed { id, .. }, Some(name)) if name != id => missing(
                "it serves another feed; give every member the same feed name, key list and \
                 precision",
            ),
            (Kind::Feed { snapshot, .. }, _) => snapshot(peer, round)
                .map_err(|why| SourceError::new(ErrorKind::Io, why))?
                .open(None, peer, None),
            (_, Some(name)) => missing(&format!(
                "there is no object {:?}: it serves one object with no name; start it with --dir",
                name.as_str()
            )),
            (Kind::File(path), None) => file(PinnedFile::open(path)),
            (&Kind::Random(array), None) => {
                let version = format!("random-{}", array.seed());
                Ok(Object { bits: array.bits(), version, data: Data::Random(array) })
            }
            (Kind::Memory { version, view }, None) => {
                let (bytes, version) = (view(peer), version.clone());
                Ok(Object { bits: 8 * bytes.len() as u64, version, data: Data::Memory(bytes) })
            }
        }
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::File(path) | Kind::Dir(path) => path.fmt(f),
            Kind::Random(array) => array.fmt(f),
            Kind::Memory { version, .. } => version.fmt(f),
            Kind::Feed { id, .. } => id.fmt(f),
        }
    }
}

fn unservable(path: &Path, error: &io::Error) -> SourceError {
    SourceError::new(ErrorKind::Settings, format_args!("cannot serve {}: {error}", path.display()))
}

/// The message goes to a peer, so it holds no path of the server's.
fn unopened(name: Option<&ObjectName>, error: &io::Error) -> SourceError {
    use io::ErrorKind::{InvalidInput, NotADirectory, NotFound, PermissionDenied};
    let what = name.map_or("its file".into(), |name| format!("the object {:?}", name.as_str()));
    let kind = match (error.kind(), Errno::from_io_error(error)) {
        (NotFound | NotADirectory, _) => {
            return SourceError::new(ErrorKind::NotFound, format_args!("{what} does not exist"));
        }
        (InvalidInput, _) => ErrorKind::NotFound,
        (PermissionDenied, _) => ErrorKind::Denied,
        (_, Some(Errno::MFILE | Errno::NFILE)) => ErrorKind::Unavailable,
        _ => ErrorKind::Io,
    };
    SourceError::new(kind, format_args!("cannot open {what}: {error}"))
}

/// One version of one object.
pub(super) struct Object {
    pub(super) bits: u64,
    pub(super) version: String,
    data: Data,
}

enum Data {
    File(PinnedFile),
    Random(RandomArray),
    Memory(Bytes),
}

impl Object {
    /// Fills `out`, which must lie within the object, from `first_byte` on. May block.
    pub(super) fn fill(&self, first_byte: u64, out: &mut [u8]) -> io::Result<()> {
        match &self.data {
            Data::File(file) => file.fill(first_byte, out)?,
            Data::Random(array) => array.fill(first_byte, out),
            Data::Memory(bytes) => out.copy_from_slice(&bytes[first_byte as usize..][..out.len()]),
        }
        Ok(())
    }

    /// Fails if what has been read may not be of this version. May block.
    pub(super) fn check(&self) -> Result<(), SourceError> {
        match &self.data {
            Data::File(file) => file.check(),
            Data::Random(_) | Data::Memory(_) => Ok(()),
        }
    }
}
