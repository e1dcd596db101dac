//! Tests of the oracle library through its public interface.

mod collect;
mod keys;
mod numbers;
mod properties;
mod publish;
mod support;
mod tables;
mod text;
