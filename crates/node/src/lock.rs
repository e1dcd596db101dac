//! Keeping a second writer away from a file, on any file system.
//!
//! The guard is `flock`. Where that does not work, as on some Lustre and NFS mounts, it is an *owner
//! file* beside the locked one, which names the holding process and is touched while that lives. An
//! owner on this machine is looked up. One elsewhere counts as dead once it stops touching the file.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    process,
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant, SystemTime},
};

use rustix::{fs::OFlags, io::Errno};

/// How long an owner on another machine may leave its file untouched.
const LEASE: Duration = Duration::from_secs(10);
const TOUCHES_PER_LEASE: u32 = 10;

/// A file that no other process holds. Dropping it lets go.
#[derive(Debug)]
pub struct FileLock {
    file: Arc<File>,
    owner: Option<OwnerFile>,
}

impl FileLock {
    /// Opens or makes the file at `path`, and locks it. Without `flock`, this blocks for up to ten
    /// seconds if a process on another machine held it last.
    pub fn acquire(path: &Path) -> Result<Self, TryLockError> {
        Self::acquire_with(path, File::try_lock, LEASE)
    }

    fn acquire_with(
        path: &Path,
        flock: fn(&File) -> Result<(), TryLockError>,
        lease: Duration,
    ) -> Result<Self, TryLockError> {
        let open = || private_file().open(path).map(Arc::new).map_err(TryLockError::Error);
        loop {
            let file = open()?;
            match flock(&file) {
                Err(TryLockError::Error(error)) if is_unsupported(&error) => break,
                locked => locked?,
            }
            // The last holder may have removed it between our opening and our locking.
            if file.metadata().map_err(TryLockError::Error)?.nlink() > 0 {
                return Ok(Self { file, owner: None });
            }
        }
        let owner = OwnerFile::claim(path.with_added_extension("owner"), lease)?;
        owner.fence(path).map_err(TryLockError::Error)?;
        Ok(Self { file: open()?, owner: Some(owner) })
    }

    /// The locked file, open for reading and writing.
    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// Cuts off an earlier holder that may be only paused from `path`, a file that this lock guards.
    pub fn fence(&self, path: &Path) -> io::Result<()> {
        self.owner.as_ref().map_or(Ok(()), |owner| owner.fence(path))
    }

    /// Fails if another process has taken this one for dead, and holds the lock now.
    pub fn check(&self) -> io::Result<()> {
        match &self.owner {
            Some(owner) if !owner.is_ours() => Err(io::Error::other("another peer has taken it")),
            _ => Ok(()),
        }
    }

    /// Lets go now, though the file stays open.
    pub fn release(&self) {
        // Closing the file does the same, a little later.
        let _ = self.file.unlock();
        self.owner.iter().for_each(OwnerFile::remove);
    }
}

/// Opens for reading and writing. Our names are predictable, so a link at one is not followed.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).create(true).custom_flags(OFlags::NOFOLLOW.bits() as i32);
    options
}

fn is_unsupported(error: &io::Error) -> bool {
    let unsupported = [Errno::NOSYS, Errno::NOLCK, Errno::OPNOTSUPP, Errno::INVAL];
    Errno::from_io_error(error).is_some_and(|errno| unsupported.contains(&errno))
}

#[derive(Debug)]
struct OwnerFile {
    path: PathBuf,
    /// What it says: this machine, this process and the moment of the claim.
    text: String,
    /// Whether it was taken from a process that was not seen to be dead.
    is_usurped: bool,
    /// The thread that touches it ends when this is dropped.
    _toucher: mpsc::Sender<()>,
}

impl OwnerFile {
    fn claim(path: PathBuf, lease: Duration) -> Result<Self, TryLockError> {
        let failed = TryLockError::Error;
        let pid = process::id().to_string();
        let text = format!("{}\n{}\n{:?}\n", machine(), process_of(&pid), SystemTime::now());
        let mut is_usurped = false;
        let mut file = loop {
            match File::create_new(&path) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    is_usurped |= evict(&path, lease)?;
                }
                created => break created.map_err(failed)?,
            }
        };
        file.write_all(text.as_bytes()).map_err(failed)?;
        // Another machine reads what has reached the server.
        let _ = file.sync_all();
        let (_toucher, dropped) = mpsc::channel();
        let touch = move || {
            while dropped.recv_timeout(lease / TOUCHES_PER_LEASE)
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                let _ = file.set_modified(SystemTime::now());
            }
        };
        thread::Builder::new().spawn(touch).map_err(failed)?;
        Ok(Self { path, text, is_usurped, _toucher })
    }

    /// Replaces the file by a copy, so that what the last holder has open is no longer it.
    fn fence(&self, path: &Path) -> io::Result<()> {
        if self.is_usurped && path.symlink_metadata().is_ok_and(|it| it.is_file()) {
            let copy = tempfile::NamedTempFile::new_in(crate::directory_of(path))?;
            fs::copy(path, &copy)?;
            copy.persist(path)?;
        }
        Ok(())
    }

    fn is_ours(&self) -> bool {
        fs::read_to_string(&self.path).is_ok_and(|text| text == self.text)
    }

    fn remove(&self) {
        if self.is_ours() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Drop for OwnerFile {
    fn drop(&mut self) {
        self.remove();
    }
}

/// Removes the owner file of a dead process. Says whether that process may be only paused.
fn evict(path: &Path, lease: Duration) -> Result<bool, TryLockError> {
    let look = |path: &Path| {
        // Opening it makes an NFS client ask the server again.
        let file = private_file().create(false).write(false).open(path)?;
        let text = io::read_to_string(io::Read::take(&file, 1024)).unwrap_or_default();
        io::Result::Ok((text, file.metadata()?.modified()?))
    };
    let seen = match look(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        seen => seen.map_err(TryLockError::Error)?,
    };
    let (mut lines, here) = (seen.0.lines(), machine());
    let is_local = !here.is_empty() && lines.next() == Some(&here);
    if let Some(process) = lines.next().filter(|_| is_local) {
        if process_of(process.split(' ').next().unwrap_or_default()) == process {
            return Err(TryLockError::WouldBlock);
        }
    } else {
        let began = Instant::now();
        while began.elapsed() < lease {
            thread::sleep(lease / TOUCHES_PER_LEASE);
            match look(path) {
                Ok(now) if now == seen => {}
                Ok(_) => return Err(TryLockError::WouldBlock),
                Err(_) => return Ok(false),
            }
        }
    }
    // Of several that evict at once, all but one move nothing, or move the winner's new file.
    let aside = path.with_added_extension(process::id().to_string());
    match fs::rename(path, &aside) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        moved => moved.map_err(TryLockError::Error)?,
    }
    if look(&aside).is_ok_and(|moved| moved.0 != seen.0) {
        let _ = fs::rename(&aside, path);
        return Err(TryLockError::WouldBlock);
    }
    let _ = fs::remove_file(aside);
    Ok(!is_local)
}

/// The same for processes whose ids mean the same. Empty where the system does not tell.
fn machine() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
    let both = boot.zip(fs::read_link("/proc/self/ns/pid").ok());
    both.map(|(boot, ids)| format!("{} {}", boot.trim(), ids.display())).unwrap_or_default()
}

/// A process's id with its start time, since ids are used again. A dead one has no start time.
fn process_of(pid: &str) -> String {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let mut fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    let started = fields.next().filter(|&state| state != "Z").and_then(|_| fields.nth(18));
    format!("{pid} {}", started.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    fn acquire(path: &Path, lease: Duration) -> Result<FileLock, TryLockError> {
        FileLock::acquire_with(path, |_| Err(TryLockError::Error(Errno::NOLCK.into())), lease)
    }

    #[test]
    fn without_flock_there_is_still_one_holder_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        let first = acquire(&path, LEASE).unwrap();
        assert!(matches!(acquire(&path, LEASE), Err(TryLockError::WouldBlock)));
        drop(first);
        drop(acquire(&path, LEASE).unwrap());
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1, "the owner file is gone");
    }

    #[test]
    fn a_holder_that_was_killed_here_is_replaced_with_no_wait() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        let same_id_but_older = format!("{}\n{} 1\n", machine(), process::id());
        fs::write(dir.path().join("state.owner"), same_id_but_older).unwrap();
        let lock = acquire(&path, Duration::from_secs(86_400)).unwrap();
        assert!(!lock.owner.as_ref().unwrap().is_usurped);
    }

    #[test]
    fn a_holder_elsewhere_keeps_the_lock_while_it_touches_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        let _holder = acquire(&path, Duration::from_millis(100)).unwrap();
        fs::write(dir.path().join("state.owner"), "another machine\n7 7\n").unwrap();
        assert!(matches!(acquire(&path, LEASE), Err(TryLockError::WouldBlock)));
    }

    #[test]
    fn a_paused_holder_elsewhere_is_cut_off() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        let paused = acquire(&path, Duration::from_secs(86_400)).unwrap();
        paused.file().write_all_at(b"kept", 0).unwrap();
        fs::write(dir.path().join("state.owner"), "another machine\n7 7\n").unwrap();
        let next = acquire(&path, Duration::from_millis(50)).unwrap();
        paused.file().write_all_at(b"late", 0).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"kept");
        assert!(paused.check().is_err());
        drop(paused);
        next.check().unwrap();
    }
}
