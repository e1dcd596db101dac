//! Bucketline's keys, TLS links, framing and reconnecting mesh.
//!
//! A [`Dialer`] and a [`Listener`] make [`Connection`]s on which each end has proved that it holds
//! a [`SecretKey`]. A connection splits into a [`FrameReader`] and a [`FrameWriter`].
//!
//! A [`Mesh`] keeps such a connection to every other peer, and carries [`Channel`]s over them.
//!
//! This crate is internal and may change in any release. To embed a peer, use `bucketline-peer`:
//! what it re-exports from here is stable.

mod connection;
mod dial;
mod error;
mod frame;
mod halves;
mod handshake;
mod key;
mod listen;
mod mesh;
mod rate;
mod socket;
#[cfg(test)]
mod testing;
mod tls;

pub use connection::Connection;
pub use dial::Dialer;
pub use error::NetError;
pub use frame::{FrameReader, FrameWriter};
pub use halves::{ReadHalf, WriteHalf};
pub use handshake::{Service, WIRE_VERSION};
pub use key::{KeyError, PublicKey, SecretKey, Signature};
pub use listen::{Accepted, ListenLimits, Listener};
#[cfg(fuzzing)]
pub use mesh::reencode_link_message;
pub use mesh::{
    Absence, Bulk, Channel, ChannelEvent, FRAME_HEADER_BYTES, LARGEST_FRAME, LinkStatus,
    MAX_CHANNELS, Member, Mesh, MeshConfig, OpenError, Opening, Sender, Terms, Traffic,
};
pub use rate::RateLimiter;
