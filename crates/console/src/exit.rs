//! Exit codes: 0 on success, 1 on a failed run, 2 on bad usage or settings.
//!
//! Commands return `anyhow` errors. One is bad usage if it was made by [`usage`] or
//! [`OrUsage::or_usage`], or if its cause is a file of settings or a fault budget.

use std::{fmt, process::ExitCode};

use bucketline_node::cluster::ConfigError;
use bucketline_protocol::SettingsError;

use super::{logging, output};

/// The exit code for bad usage or settings.
pub const USAGE: u8 = 2;

#[derive(Debug)]
struct Usage(String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// An error that the user can mend by changing a flag or a setting.
pub fn usage(message: impl fmt::Display) -> anyhow::Error {
    Usage(format!("{message:#}")).into()
}

/// Marks a result's error as bad usage.
pub trait OrUsage<T> {
    /// The same result, with an error that exits with [`USAGE`].
    fn or_usage(self) -> anyhow::Result<T>;
}

impl<T, E: fmt::Display> OrUsage<T> for Result<T, E> {
    fn or_usage(self) -> anyhow::Result<T> {
        self.map_err(usage)
    }
}

/// Prints a command's error, if any, as one line, and gives the process's exit code.
pub fn finish(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if logging::is_json() {
        tracing::error!("{error:#}");
    } else {
        output::note(format_args!("error: {error:#}"));
    }
    let is_usage = error.chain().any(|cause| {
        cause.is::<Usage>() || cause.is::<ConfigError>() || cause.is::<SettingsError>()
    });
    if is_usage { USAGE.into() } else { ExitCode::FAILURE }
}
