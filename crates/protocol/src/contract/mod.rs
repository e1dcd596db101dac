//! The two contracts of a download.
//!
//! With its driver, it exchanges [`Event`]s and [`Action`]s and shares a [`Store`]. To an
//! algorithm, which implements [`Protocol`], it offers a [`Context`].

mod context;
mod data_send;
mod graded;
mod grades;
mod io;
mod link;
mod protocol;
mod state;
mod store;
mod testimony;

pub use self::{
    context::Context,
    data_send::{DataSend, SendQueue},
    grades::Holdings,
    io::{Action, Check, Event, Notice, ProbeId, TimerId, WaitEnd, Waiting},
    protocol::Protocol,
    store::{Held, MemoryStore, Store},
};
pub(crate) use self::{
    grades::Worth,
    link::{Link, Reach},
    state::State,
};
