//! The two contracts of a download.
//!
//! With its driver, it exchanges [`Event`]s and [`Action`]s and shares a [`Store`]. To an
//! algorithm, which implements [`Protocol`], it offers a [`Context`].

mod context;
mod data_send;
mod io;
mod link;
mod protocol;
mod state;
mod store;

pub use self::{
    context::Context,
    data_send::{DataSend, SendQueue},
    io::{Action, Event, Notice, ProbeId, TimerId, WaitEnd, Waiting},
    protocol::Protocol,
    store::{Held, MemoryStore, Store},
};
pub(crate) use self::{
    link::{Link, Reach},
    state::State,
};
