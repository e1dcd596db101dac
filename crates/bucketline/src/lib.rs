//! The code behind `bucketline`, `bucketline-peer` and `bucketline-source`.
//!
//! This library is internal and may change in any release. To embed a peer, use `bucketline-peer`.
#![doc(hidden)]

pub mod cli;
pub mod common;
mod init;
mod keygen;
mod kubernetes;
mod launch;
mod operator;
mod oracle;
mod outcome;
pub mod peer;
mod plan;
mod run;
mod scenario;
mod sim;
pub mod source;
