//! What travels on a link: one message a frame, a kind byte first, integers big-endian.

use bytes::{Buf, BufMut, Bytes};

use crate::frame::PREFIX_BYTES;

/// What a link adds to each frame of a channel: length, kind and channel number.
pub const FRAME_HEADER_BYTES: usize = PREFIX_BYTES + DATA_HEADER_BYTES;
pub(super) const DATA_HEADER_BYTES: usize = 9;

/// Channels that one peer may have open. With [`MAX_OPEN_BYTES`], it can make us hold about 1 MiB.
pub const MAX_CHANNELS: usize = 256;

/// Room for a long object name and a few terms, one of them an origin's version tag.
pub(super) const MAX_OPEN_BYTES: usize = 4096;

/// Several times what a download needs; keeps the cost of comparing and holding them small.
pub(super) const MAX_TERMS: usize = 32;

const HEARTBEAT: u8 = 0;
const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const DUPLICATE: u8 = 3;
const OPEN: u8 = 4;
const CLOSE: u8 = 5;
const DATA: u8 = 6;

/// Pairs of (what, value).
pub(super) type Terms = Vec<(String, String)>;

/// Tells a second connection of one attempt to link from a new attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hello {
    /// Random for each start of a mesh.
    pub(super) incarnation: u64,
    /// Rises whenever the sender loses a link to the receiver.
    pub(super) attempt: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Heartbeat,
    Hello(Hello),
    /// This connection is now the link.
    Welcome,
    /// Another connection already is.
    Duplicate,
    /// The sender opened `name`, under a number that it never uses again.
    Open {
        number: u64,
        name: String,
        terms: Terms,
    },
    /// The sender closed its `number`.
    Close {
        number: u64,
    },
    /// A frame for the channel that the *receiver* opened as `number`.
    Data {
        number: u64,
        payload: Bytes,
    },
}

impl Message {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Heartbeat => out.put_u8(HEARTBEAT),
            Self::Hello(Hello { incarnation, attempt }) => {
                out.put_u8(HELLO);
                out.put_u64(*incarnation);
                out.put_u64(*attempt);
            }
            Self::Welcome => out.put_u8(WELCOME),
            Self::Duplicate => out.put_u8(DUPLICATE),
            Self::Open { number, name, terms } => {
                out.put_u8(OPEN);
                out.put_u64(*number);
                let terms = terms.iter().flat_map(|(what, value)| [what, value]);
                for text in [name].into_iter().chain(terms) {
                    out.put_u16(text.len() as u16);
                    out.put_slice(text.as_bytes());
                }
            }
            Self::Close { number } => {
                out.put_u8(CLOSE);
                out.put_u64(*number);
            }
            Self::Data { number, payload } => {
                out.put_u8(DATA);
                out.put_u64(*number);
                out.put_slice(payload);
            }
        }
    }

    pub(super) fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }

    /// The message that is exactly `frame`, if there is one.
    pub(super) fn decode(mut frame: Bytes) -> Option<Self> {
        let length = frame.len();
        let message = match frame.try_get_u8().ok()? {
            HEARTBEAT => Self::Heartbeat,
            HELLO => Self::Hello(Hello {
                incarnation: frame.try_get_u64().ok()?,
                attempt: frame.try_get_u64().ok()?,
            }),
            WELCOME => Self::Welcome,
            DUPLICATE => Self::Duplicate,
            OPEN if length <= MAX_OPEN_BYTES => {
                let (number, name) = (frame.try_get_u64().ok()?, text(&mut frame)?);
                let mut terms = Terms::new();
                while !frame.is_empty() && terms.len() < MAX_TERMS {
                    terms.push((text(&mut frame)?, text(&mut frame)?));
                }
                Self::Open { number, name, terms }
            }
            CLOSE => Self::Close { number: frame.try_get_u64().ok()? },
            DATA => return Some(Self::Data { number: frame.try_get_u64().ok()?, payload: frame }),
            _ => return None,
        };
        frame.is_empty().then_some(message)
    }
}

fn text(frame: &mut Bytes) -> Option<String> {
    let length = frame.try_get_u16().ok()?.into();
    let text = str::from_utf8(frame.get(..length)?).ok()?.to_owned();
    frame.advance(length);
    Some(text)
}
