//! The real binaries, end to end.

mod by_hand;
mod cluster;
mod init;
mod oracle;
mod plan;
mod protocols;
mod resume;
mod run;
mod scenario;
mod sim;
mod source;
mod support;
mod table;
