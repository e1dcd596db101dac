//! Bucketline's oracle: tables, cells, medians and signed reports.

pub mod text;
