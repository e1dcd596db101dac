//! A run, described apart from the way that it is carried out.
//!
//! A [`Scenario`] comes from a file or from flags. A backend starts its cluster, the engine drives
//! that through the [`Script`], and the resulting [`Trace`] is judged in `outcome`.

mod description;
mod engine;
mod expect;
pub mod peer_flags;
mod read;
mod script;
mod tables;
#[cfg(test)]
mod tests;
mod trace;

pub(crate) use self::engine::{Backend, Exit, Notice, play};
pub use self::{
    description::{Input, Scenario, TestCase, check_size},
    expect::{Expect, Verdict},
    peer_flags::PeerFlags,
    script::{Action, Condition, Node, Script, Step, Trigger, parse_ids},
    tables::{Provider, Tables},
    trace::{Ending, History, Mark, Trace},
};
