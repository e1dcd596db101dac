//! Bucketline's download protocols, as pure state machines.
//!
//! Nothing here touches a socket, a file, a clock, a thread or ambient randomness. The daemon and
//! the simulator both drive an [`Actor`](machine::Actor): one peer's side of one download, with any
//! injected faults wrapped around it.
//!
//! This crate is internal and may change in any release. To embed a peer, use `bucketline-peer`:
//! what it re-exports from here is stable.

mod bits;
pub mod codec;
mod committee;
mod conviction;
pub mod cost;
mod crash;
mod cycles;
mod decision;
mod download;
mod duration;
mod fault;
mod id;
mod message;
mod naive;
mod params;
mod pieces;
mod runs;
mod scramble;
mod settings;
mod store;
mod wait;
mod witness;

pub use bits::BitRange;
pub use conviction::{Conviction, Offence};
pub use fault::{Fault, FaultError};
pub use id::PeerId;
pub use params::Patience;
pub use settings::{ProtocolKind, Segmenting, Settings, SettingsError};

/// The state machines, for Bucketline's own two drivers. Not a stable interface.
#[doc(hidden)]
pub mod machine {
    pub use crate::{
        crash::{Owners, multi_crash_with},
        cycles::{Cycle, Cycles, Schedule},
        download::{
            Action, Context, DataSend, Download, Event, Notice, ProbeId, Protocol, TimerId,
            Violation, protocol_for,
        },
        duration::parse_duration,
        fault::{Actor, Forgery},
        message::{Digest, Form, Message, Status},
        params::Params,
        pieces::Pieces,
        runs::Runs,
        store::{Held, MemoryStore, Store},
        witness::Roster,
    };
}
