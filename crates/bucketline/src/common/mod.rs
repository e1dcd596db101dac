//! What the three binaries share.

pub mod cluster_args;
pub mod exit;
pub mod files;
pub mod layers;
pub mod logging;
pub mod member;
pub mod monitor;
pub mod output;
pub mod runtime;
pub mod table;
pub mod units;
