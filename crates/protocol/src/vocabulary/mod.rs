//! Plain values that every other layer speaks in: ranges, peers, settings and messages.

mod bits;
pub mod codec;
mod conviction;
mod duration;
mod forgery;
mod id;
mod message;
mod params;
mod runs;
mod scramble;
mod settings;
mod violation;

pub use self::{
    bits::BitRange,
    conviction::{Conviction, Offence},
    duration::parse_duration,
    forgery::Forgery,
    id::PeerId,
    message::{Digest, Form, Message, Pace, Status},
    params::{Params, Patience},
    runs::Runs,
    settings::{ProtocolKind, Segmenting, Settings, SettingsError},
    violation::Violation,
};
pub(crate) use self::{message::digest_of, scramble::scramble};
