//! The two programs that are members of a cluster: `bucketline-peer` and `bucketline-source`.
//!
//! The `bucketline` program is in `src/bin/bucketline`. Only it uses the laboratory and the
//! simulator, so a daemon links neither.
//!
//! This library is internal and may change in any release. To embed a peer, use `bucketline-peer`.

mod flag_layers;
mod member_args;
pub mod peer;
pub mod source;
mod status_server;
