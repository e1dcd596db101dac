//! The real binaries, end to end.

mod init;
mod oracle;
mod plan;
mod run;
mod scenario;
mod sim;
mod source;
mod support;
mod table;
