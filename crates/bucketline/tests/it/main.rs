//! The real binaries, end to end.

mod init;
mod oracle;
mod plan;
mod run;
mod scenario;
mod sim;
mod support;
mod table;
