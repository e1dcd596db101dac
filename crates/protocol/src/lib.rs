//! Bucketline's download protocols, as pure state machines.

mod bits;
pub mod codec;
mod conviction;
mod fault;
mod id;
mod settings;

pub use bits::BitRange;
pub use conviction::{Conviction, Offence};
pub use fault::{Fault, FaultError};
pub use id::PeerId;
pub use settings::{ProtocolKind, Segmenting, Settings, SettingsError};
