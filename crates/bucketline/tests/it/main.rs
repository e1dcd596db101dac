//! The real binaries, end to end.

mod init;
mod support;
