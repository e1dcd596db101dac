//! The commands that are members of a cluster: `bucketline-peer`, `bucketline-source` and
//! `bucketline fetch`.
//!
//! The rest of the `bucketline` program is in `src/bin/bucketline`. Only it uses the laboratory and
//! the simulator, so a daemon links neither.
//!
//! This library is internal and may change in any release. To embed a peer, use `bucketline-peer`.

pub mod fetch;
mod flag_layers;
mod member_args;
pub mod peer;
mod reload;
pub mod source;
pub mod status_server;
mod systemd;

pub use self::flag_layers::flags_from_variables;
