//! What travels on a link: one message a frame, a kind byte first, integers big-endian.

use bytes::{Buf, BufMut, Bytes};

use crate::frame::PREFIX_BYTES;

/// What a link adds to each frame of a channel: length, kind and channel number.
pub const FRAME_HEADER_BYTES: usize = PREFIX_BYTES + DATA_HEADER_BYTES;
pub(super) const DATA_HEADER_BYTES: usize = 9;

/// Channels that one peer may have open. With `MAX_OPEN_BYTES`, it can make us hold about 1 MiB.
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
pub(super) type Pairs = Vec<(String, String)>;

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
        terms: Pairs,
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
                let mut terms = Pairs::new();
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

/// For the fuzzer: the encoding of the message that `frame` decodes to, if any.
#[cfg(fuzzing)]
pub fn reencode_link_message(frame: Bytes) -> Option<Vec<u8>> {
    Message::decode(frame).map(|message| message.to_vec())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::FrameWriter;
    use crate::testing::{pinned, seeded};

    fn any_message() -> impl Strategy<Value = Message> {
        let terms = vec((".{0,12}", ".{0,12}"), 0..=MAX_TERMS);
        prop_oneof![
            Just(Message::Heartbeat),
            Just(Message::Welcome),
            Just(Message::Duplicate),
            any::<(u64, u64)>()
                .prop_map(|(incarnation, attempt)| Message::Hello(Hello { incarnation, attempt })),
            (any::<u64>(), ".{0,40}", terms).prop_map(|(number, name, terms)| Message::Open {
                number,
                name,
                terms
            }),
            any::<u64>().prop_map(|number| Message::Close { number }),
            any::<(u64, Vec<u8>)>()
                .prop_map(|(number, bytes)| Message::Data { number, payload: bytes.into() }),
        ]
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_message_survives_the_wire(message in any_message()) {
            prop_assert_eq!(Message::decode(message.to_vec().into()), Some(message));
        }

        #[test]
        fn damaged_bytes_are_refused_or_are_exactly_a_message(
            message in any_message(),
            edits in vec(any::<(prop::sample::Index, u8)>(), 0..3),
            cut in any::<prop::sample::Index>(),
            tail in vec(any::<u8>(), 0..20),
        ) {
            let mut bytes = message.to_vec();
            for (at, byte) in edits {
                *at.get_mut(&mut bytes) = byte % 8;
            }
            for bytes in [&bytes, &bytes[..cut.index(bytes.len())], &[&bytes[..], &tail].concat()] {
                if let Some(decoded) = Message::decode(Bytes::copy_from_slice(bytes)) {
                    prop_assert_eq!(decoded.to_vec(), bytes);
                }
            }
        }
    }

    #[test]
    fn an_opening_is_bounded() {
        let parses = |name: usize, terms: usize| {
            let (name, terms) = ("n".repeat(name), vec![Default::default(); terms]);
            Message::decode(Message::Open { number: 1, name, terms }.to_vec().into()).is_some()
        };
        assert!(parses(MAX_OPEN_BYTES - 11, 0) && !parses(MAX_OPEN_BYTES - 10, 0));
        assert!(parses(1, MAX_TERMS) && !parses(1, MAX_TERMS + 1));
    }

    #[tokio::test]
    async fn the_bytes_of_each_message_are_pinned() {
        let terms = vec![("length".into(), "8".into())];
        let marked = crate::Terms::from([("a", "1")]).optional("b", "2", &[]).note("c", "3");
        for (label, message) in [
            ("heartbeat", Message::Heartbeat),
            ("hello", Message::Hello(Hello { incarnation: 0x0102_0304_0506_0708, attempt: 9 })),
            ("welcome", Message::Welcome),
            ("duplicate", Message::Duplicate),
            ("open", Message::Open { number: 1, name: "a.bin".into(), terms }),
            ("open-2", Message::Open { number: 1, name: "x".into(), terms: marked.on_wire(2) }),
            ("close", Message::Close { number: 1 }),
            ("data", Message::Data { number: 2, payload: "hi".into() }),
        ] {
            let mut bytes = Vec::new();
            FrameWriter::new(&mut bytes, 100).send(&message.to_vec()).await.unwrap();
            assert_eq!(bytes, pinned(label), "{label}");
        }
        assert_eq!(pinned("data").len(), FRAME_HEADER_BYTES + 2);
    }
}
