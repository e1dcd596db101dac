//! Opening a frame, and the checks on it that need no state.

use bytes::Bytes;

use crate::vocabulary::{BitRange, Message, Params, Tag, Violation};

/// Passes each message in `frame` to `take`, with its tag and body. Packed ranges come as `Data`.
pub(super) fn open(
    params: Params,
    frame: &Bytes,
    mut take: impl FnMut(Option<Tag>, Message, Bytes) -> Result<(), Violation>,
) -> Result<(), Violation> {
    if frame.len() > params.settings.max_message_bytes() {
        return Err(Violation::new(format_args!("a message of {} bytes", frame.len())));
    }
    let check = |range: BitRange| match range.fits(params.bits) {
        true => Ok(range),
        false => Err(Violation::new(format_args!("data for the bits {range:?}"))),
    };
    let wrong_length = || Err(Violation::new("data of the wrong length"));
    let (tag, message, body) = Message::decode_tagged(frame)?;
    match (message, body) {
        (Message::Packed { label, ranges }, mut bodies) => {
            let mut bytes = 0_u64;
            for &range in &ranges {
                bytes = bytes.saturating_add(check(range)?.byte_len());
            }
            if bytes != bodies.len() as u64 {
                return wrong_length();
            }
            ranges.into_iter().try_for_each(|range| {
                take(
                    tag,
                    Message::Data { label, range },
                    bodies.split_to(range.byte_len() as usize),
                )
            })
        }
        (message @ Message::Data { range, .. }, body) => {
            // An answer of the wrong length is proof of a lie, which is for the protocol to use.
            if check(range)?.byte_len() != body.len() as u64 && !message.is_about_pieces() {
                return wrong_length();
            }
            take(tag, message, body)
        }
        (message, body) => take(tag, message, body),
    }
}
