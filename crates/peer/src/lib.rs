//! A Bucketline peer to embed in a program.

mod report;

pub use report::{Event, Report};
