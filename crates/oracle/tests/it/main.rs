//! Tests of the oracle library through its public interface.

mod collect;
mod keys;
mod live;
mod numbers;
mod properties;
mod providers;
mod publish;
mod snapshots;
mod support;
mod tables;
mod text;
