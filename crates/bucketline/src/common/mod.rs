//! What the three binaries share.

pub(crate) mod cluster_args;
pub(crate) mod exit;
pub(crate) mod files;
pub(crate) mod layers;
pub(crate) mod logging;
pub(crate) mod member;
pub(crate) mod monitor;
pub(crate) mod output;
pub(crate) mod runtime;
pub(crate) mod table;
pub(crate) mod units;
