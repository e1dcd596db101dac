//! The paper's two crash protocols, which believe every peer.
//!
//! Both go through phases of the same three [`stages`]. They differ in who takes over the chunks
//! of a missing peer, and in how many phases that takes.

mod multi;
mod owner;
mod single;
mod stages;

pub(crate) use self::{multi::multi_crash, single::single_crash};
pub use self::{multi::multi_crash_with, owner::Owners};
