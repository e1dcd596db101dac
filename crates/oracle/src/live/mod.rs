//! Sharing the reading of a provider whose values move between two requests.
//!
//! Two honest readings may differ, so nobody can be probed or convicted. In their place, each key
//! is read by 2b + 1 peers, who send their readings to all. A peer settles a key by its own reading
//! or by the median of 2b + 1 readings from distinct peers. It never sends anything but its own.
//!
//! **Why it is safe.** Of 2b + 1 readings, b + 1 lie on each side of the median, counting itself,
//! and at most b are lies. So the median lies between two honest readings, whatever the timing.
//! A reading of "no value" is not one of the 2b + 1. It takes b + 1 of those to settle a key as
//! missing, so liars alone can neither remove a key nor thin out its readings.
//!
//! **Why it ends.** The roster orders all peers for each key. The first 2b + 1 read it in phase 0,
//! and each later phase adds the next one, if the key is still open *there*. A peer that has
//! settled a key will not read it and may not pass it on, so nobody waits for a reading. Each peer
//! tells how many phases it has finished, and is *late* for those in a phase that it has not. Only
//! faulty peers stay late for the honest peer in the lowest phase, and with at most f late it may go
//! on. By the last phase its own turn has come for every key.
//!
//! **What it costs.** There are no requests, so no message can make a peer read, and none reads a
//! key twice. It reads one beyond its share only if one of the first 2b + 1 gave it no value in time.
//! Patience is what keeps a healthy round in phase 0.

mod assignment;
mod exchange;
mod message;
mod tally;
mod wait;

pub use self::assignment::Assignment;
pub use self::exchange::{Batch, Exchange, Params};
pub use self::message::{MAX_PROVIDERS, Message, Reading, Violation};
