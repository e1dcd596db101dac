//! A Bucketline peer to embed in a program.

pub mod cluster;
mod report;

pub use report::{Event, Report};
