//! The data that outputs are checked against.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use bucketline_source::{Algorithm, Hasher, Provenance, RandomArray, tree::Filter};

use crate::{
    outcome::{self, Found},
    scenario::{Input, Scenario},
};

/// The input, ready to be read from its start.
pub struct Reference {
    bits: u64,
    bytes: Box<dyn Read + Send>,
    /// A directory, whose files are compared in place of `bytes`.
    tree: Option<PathBuf>,
}

impl Reference {
    /// The file `instead`, or else the scenario's input unless that is a URL.
    pub fn of(scenario: &Scenario, instead: Option<&Path>) -> anyhow::Result<Option<Self>> {
        let input = match &scenario.input {
            Input::File(path) => Some(Self::file(path)?),
            Input::Random(bits) => {
                let stream = Stream { array: RandomArray::new(*bits, scenario.seed()), offset: 0 };
                Some(Self {
                    bits: *bits,
                    bytes: Box::new(stream.take(bits.div_ceil(8))),
                    tree: None,
                })
            }
            Input::Url(_) | Input::Tables(_) => None,
        };
        Ok(instead.map(Self::file).transpose()?.or(input))
    }

    pub fn file(path: &Path) -> anyhow::Result<Self> {
        let open = || {
            // Checked first, since opening a pipe may wait for ever.
            let metadata = path.metadata()?;
            if metadata.is_dir() {
                return Ok(Self { bits: 0, bytes: Box::new(io::empty()), tree: Some(path.into()) });
            }
            ensure!(metadata.is_file(), "it is not a regular file");
            Ok(Self { bits: metadata.len() * 8, bytes: Box::new(File::open(path)?), tree: None })
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }

    /// The input's SHA-256, in hexadecimal.
    pub fn sha256(mut self) -> anyhow::Result<String> {
        let mut hasher = Hasher::new(Algorithm::Sha256, self.bits.div_ceil(8), Provenance::User);
        let mut block = vec![0; 256 << 10];
        while let length @ 1.. = self.bytes.read(&mut block).context("cannot read the input")? {
            hasher.update(&block[..length]);
        }
        Ok(hasher.finish().as_bytes().iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// The size of the data in bits, and what is at each of `outputs`.
    pub(super) fn compare(
        self,
        filter: &Filter,
        outputs: &[PathBuf],
    ) -> anyhow::Result<(u64, Vec<Found>)> {
        match &self.tree {
            Some(input) => super::tree::compare(input, filter, outputs),
            None => Ok((self.bits, outcome::compare(self.bytes, outputs)?)),
        }
    }
}

struct Stream {
    array: RandomArray,
    offset: u64,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.array.fill(self.offset, buffer);
        self.offset += buffer.len() as u64;
        Ok(buffer.len())
    }
}
