//! Bucketline's source server, and its clients for native and HTTP sources.
//!
//! A [`Source`] is a place to read from. Opening an object there gives a [`Reader`], which pins one
//! version, takes reads and probes, and yields what arrives. [`server`] is the native other end.
//!
//! This crate is internal and may change in any release. To embed a peer, use `bucketline-peer`:
//! what it re-exports from here is stable.

mod client;
mod digest;
mod error;
mod name;
mod random;
pub mod server;
#[cfg(test)]
mod testing;
mod usage;
mod wire;

pub use client::{
    Accounts, Delivery, Document, FailedGet, Header, ListedTree, ObjectInfo, Reader, Source,
    SourceOptions, SourceUrl, Tree, tree,
};
#[cfg(fuzzing)]
pub use client::{read_as_listing_page, read_as_response};
pub use digest::{Algorithm, Digest, Hasher, Provenance};
pub use error::{ErrorKind, ParseError, SourceError};
pub use name::ObjectName;
pub use random::RandomArray;
pub use usage::{Counts, Usage};
