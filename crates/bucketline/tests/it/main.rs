//! The real binaries, end to end.

mod init;
mod oracle;
mod support;
mod table;
