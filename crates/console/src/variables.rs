//! The names of the environment variables that the programs read.

/// What the name of every variable starts with.
pub const VARIABLE_PREFIX: &str = "BUCKETLINE_";

/// The variable that stands for `--flag`.
pub fn variable(flag: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

/// A launcher puts its process id here, so that a child notices if it died before the child began.
pub const PARENT_VARIABLE: &str = "BUCKETLINE_PARENT_PID";
