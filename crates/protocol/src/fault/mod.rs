//! Injected misbehaviour.

mod spec;

pub use spec::{Fault, FaultError};
