//! The real binaries, end to end.

mod by_hand;
mod cluster;
mod cluster_file;
mod containers;
mod daemon;
mod digests;
mod fetch;
mod identity;
mod init;
mod live;
mod oracle;
mod own_source;
mod plan;
mod progress;
mod protocols;
mod resume;
mod round;
mod run;
mod run_url;
mod scenario;
mod sim;
mod source;
mod support;
mod table;
mod trees;
