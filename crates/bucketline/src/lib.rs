//! The code behind `bucketline`, `bucketline-peer` and `bucketline-source`.
//!
//! This library is internal and may change in any release. To embed a peer, use `bucketline-peer`.
#![doc(hidden)]

mod cli;
mod common;
mod init;
mod keygen;
mod kubernetes;
mod launch;
mod operator;
mod oracle;
mod outcome;
mod peer;
mod plan;
mod run;
mod scenario;
mod sim;
mod source;

pub use self::{
    cli::main as cli_main, common::exit::finish, peer::main as peer_main,
    source::main as source_main,
};
