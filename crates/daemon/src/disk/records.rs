//! The JSON files that record each job and each name. A file is always replaced whole.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bucketline_node::Error;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tracing::warn;

use super::{DataDir, remove, replace};
use crate::{
    job::Job,
    order::{Task, to_json},
    state::Record,
};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct JobFile<T> {
    version: u32,
    job: T,
}

#[derive(Serialize, Deserialize)]
struct CatalogFile {
    version: u32,
    task: Task,
    record: Record,
}

/// What every version of a file has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl DataDir {
    fn job_path(&self, number: u64) -> PathBuf {
        self.state_dir().join(format!("jobs/{number}.json"))
    }

    fn record_path(&self, task: &Task) -> PathBuf {
        self.state_dir().join(format!("catalog/{}.json", blake3::hash(&to_json(task))))
    }

    /// The jobs on record, oldest first.
    pub(crate) fn load_jobs(&self) -> Result<Vec<Job>, Error> {
        let files = self.load("jobs", |file: &JobFile<Job>| self.job_path(file.job.number))?;
        let mut jobs: Vec<_> = files.into_iter().map(|file| file.job).collect();
        jobs.sort_by_key(|job| job.number);
        Ok(jobs)
    }

    pub(crate) fn save_job(&self, job: &Job) -> Result<(), Error> {
        save(&self.job_path(job.number), &JobFile { version: VERSION, job })
    }

    pub(crate) fn forget_job(&self, number: u64) {
        remove(&self.job_path(number));
    }

    pub(crate) fn load_records(&self) -> Result<Vec<(Task, Record)>, Error> {
        let files = self.load("catalog", |file: &CatalogFile| self.record_path(&file.task))?;
        Ok(files.into_iter().map(|file| (file.task, file.record)).collect())
    }

    /// Saves `record`, or with none deletes the file.
    pub(crate) fn save_record(&self, task: Task, record: Option<Record>) -> Result<(), Error> {
        let path = self.record_path(&task);
        let Some(record) = record else {
            remove(&path);
            return Ok(());
        };
        save(&path, &CatalogFile { version: VERSION, task, record })
    }

    /// Reads the files in `part`. One that is damaged, or is not at `path_of` it, is set aside.
    fn load<T: DeserializeOwned>(
        &self,
        part: &str,
        path_of: impl Fn(&T) -> PathBuf,
    ) -> Result<Vec<T>, Error> {
        let dir = self.state_dir().join(part);
        let unreadable = |error| Error::storage("read", &dir, &error);
        let mut files = Vec::new();
        for entry in fs::read_dir(&dir).map_err(unreadable)? {
            let path = entry.map_err(unreadable)?.path();
            if path.extension().is_none_or(|extension| extension != "json") {
                continue;
            }
            let bytes = fs::read(&path).map_err(|error| Error::storage("read", &path, &error))?;
            if let Ok(Versioned { version }) = serde_json::from_slice(&bytes)
                && version != VERSION
            {
                return Err(Error::settings(format_args!(
                    "{path:?} has format version {version}, and this release reads {VERSION}; \
                     run the release that wrote it, or remove it"
                )));
            }
            match serde_json::from_slice(&bytes) {
                Ok(file) if path_of(&file) == path => files.push(file),
                _ => {
                    let aside = path.with_extension("damaged");
                    warn!("the record {path:?} is damaged, and moves to {aside:?}");
                    fs::rename(&path, aside).map_err(|why| Error::storage("move", &path, &why))?;
                }
            }
        }
        Ok(files)
    }
}

fn save(path: &Path, value: &impl Serialize) -> Result<(), Error> {
    let text = serde_json::to_string_pretty(value).expect("a record is plain data") + "\n";
    replace(path, text.as_bytes())
}
