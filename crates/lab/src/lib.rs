//! Bucketline's laboratory: runs a whole cluster on one machine, makes things go wrong, and judges
//! the result. `bucketline run` and `bucketline oracle run` are built on it.
//!
//! A [`scenario`] describes a run, [`launch`] carries it out, and [`outcome`] judges it;
//! [`experiment`] joins the three for a download.
//!
//! This crate is internal and may change in any release.
#![allow(missing_docs, reason = "it is public only to the `bucketline` program")]

pub mod experiment;
pub mod launch;
pub mod outcome;
pub mod scenario;
