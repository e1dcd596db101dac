//! The two contracts of a download.
//!
//! With its driver, it exchanges [`Event`]s and [`Action`]s and shares a [`Store`]. To an
//! algorithm, which implements [`Protocol`], it offers a [`Context`].

mod context;
mod io;
mod link;
mod protocol;
mod state;
mod store;

pub use self::{
    context::Context,
    io::{Action, DataSend, Event, Notice, ProbeId, TimerId},
    protocol::Protocol,
    store::{Held, MemoryStore, Store},
};
pub(crate) use self::{link::Reach, state::State};
