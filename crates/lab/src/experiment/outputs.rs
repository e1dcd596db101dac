//! Where a run's peers write.
//!
//! They always write to a new directory, so that nothing from an earlier run can be resumed or
//! taken for this run's work. With `--out` it lies inside that directory, and the outputs move up
//! once they are judged.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use anyhow::Context;
use bucketline_console::files::check_target;
use bucketline_protocol::PeerId;
use tempfile::TempDir;

/// The directory that peers write to. Dropping it removes whatever is still there.
pub struct Outputs {
    stage: TempDir,
    out: Option<PathBuf>,
    peers: usize,
}

impl Outputs {
    /// Makes the directory, after checking that no output would replace one of `inputs`.
    pub fn new(out: Option<&Path>, peers: usize, inputs: &[&Path]) -> anyhow::Result<Self> {
        for target in out.map_or(Vec::new(), |out| paths_in(out, peers)) {
            check_target("--out", &target, inputs)?;
        }
        let (parent, prefix) = match out {
            Some(out) => (out.into(), ".bucketline-"),
            None => (std::env::temp_dir(), "bucketline-"),
        };
        let place = std::path::absolute(&parent)?;
        let place = place.ancestors().find_map(|dir| dir.canonicalize().ok()).unwrap_or_default();
        let holds = |input: &&&Path| input.canonicalize().is_ok_and(|it| place.starts_with(it));
        if let Some(input) = inputs.iter().find(holds) {
            anyhow::bail!("the outputs would lie inside the input {input:?}; choose another --out");
        }
        let stage = out
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| tempfile::Builder::new().prefix(prefix).tempdir_in(&parent));
        let setting = if out.is_some() { "--out" } else { "TMPDIR" };
        let failed = || format!("{setting}: cannot write outputs to {}", parent.display());
        let stage = stage.with_context(failed)?;
        Ok(Self { stage, out: out.map(Into::into), peers })
    }

    /// Each peer's output path.
    pub fn paths(&self) -> Vec<PathBuf> {
        paths_in(self.stage.path(), self.peers)
    }

    /// A path for a file that is not kept.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.stage.path().join(name)
    }

    /// Moves the outputs to `--out`, and removes an earlier run's where this one has none.
    pub fn keep(self) -> anyhow::Result<()> {
        let Some(out) = &self.out else { return Ok(()) };
        for (staged, target) in self.paths().iter().zip(paths_in(out, self.peers)) {
            if staged.is_dir() && target.is_file() {
                fs::remove_file(&target)?;
            }
            let done = if staged.exists() {
                fs::rename(staged, &target)
            } else {
                fs::remove_file(&target)
            };
            match done {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                done => done.with_context(|| format!("cannot replace {}", target.display()))?,
            }
        }
        Ok(())
    }
}

fn paths_in(dir: &Path, peers: usize) -> Vec<PathBuf> {
    PeerId::all(peers).map(|id| dir.join(format!("peer-{id}.out"))).collect()
}
