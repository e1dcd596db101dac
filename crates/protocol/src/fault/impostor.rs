//! `impostor`: a peer that claims to be verified from the start, and is sure of a false array.
//!
//! It needs no data, so its answers come before any honest peer's. All impostors invent the same
//! array, and their bodies match their digests.

use bytes::Bytes;

use crate::{
    contract::{Action, DataSend},
    shared::pieces::Pieces,
    vocabulary::{Digest, Forgery, Form, Message, Params, PeerId, Tag, digest_of},
};

const INVENTION: Forgery = Forgery::Invention(0x1e57_1e55);

/// The answers to `frame`, if it is a request for pieces.
pub(super) fn answer(params: &Params, from: PeerId, frame: &Bytes) -> Option<Vec<Action>> {
    let (tag, Message::Ask { form, pieces: runs }, _) = Message::decode_tagged(frame).ok()? else {
        return None;
    };
    let (pieces, tag) = (Pieces::new(params), tag.map(|tag| Tag { sure: true, ..tag }));
    let asked = runs.into_iter().filter(|run| run.end <= pieces.count()).flatten();
    let asked = asked.take(pieces.window() as usize).map(|piece| (piece, pieces.range(piece)));
    let asked = asked.filter(|(_, range)| !range.is_empty());
    if form == Form::Body {
        let label = tag.map_or(Message::ANSWER, Tag::label);
        let sends = asked.map(|(_, range)| DataSend::new(label, range, params.frame_bits()));
        return Some(
            sends.map(|send| Action::SendData(from, send.forged(Some(INVENTION)))).collect(),
        );
    }
    let digests = asked.map(|(piece, range)| {
        let mut body = vec![0; range.byte_len() as usize];
        INVENTION.apply(range, &mut body);
        (piece, digest_of(&body))
    });
    let digests: Vec<_> = digests.collect();
    let lists = digests.chunks(params.room_bytes() / (Message::NUMBER_BYTES + size_of::<Digest>()));
    let frames = lists.map(|list| Message::Digests(list.to_vec()).encode_tagged(tag));
    Some(frames.map(|frame| Action::Send(from, frame)).collect())
}
