//! Bugs that the simulator found. They are scripted, since a seed's run changes with the code.

use std::time::Duration;

use bucketline_protocol::{
    PeerId, ProtocolKind,
    machine::{
        Action, Download, Event, Form, MemoryStore, Message, Notice, Params, Pieces, Runs, Status,
    },
};

use crate::support::settings;

fn frame(from: usize, message: &Message) -> Event {
    Event::Frame(PeerId::from_index(from), message.encode())
}

/// A digest from catching up was followed by a request for its body, to a helper that was not a
/// reader of the piece and had since restarted without it. Each then waited for the other.
#[test]
fn a_restarted_helper_is_not_asked_for_what_it_need_not_read() {
    let (dying, restarting) = (PeerId::from_index(2), PeerId::from_index(6));
    for protocol in [ProtocolKind::Witness, ProtocolKind::Committee] {
        // One piece a peer, of one bit.
        let params = Params::new(settings(protocol, 7, 1, 1), PeerId::from_index(0), 7, 0);
        let pieces = Pieces::new(&params);
        let mut download = Download::new(params, MemoryStore::new(7), Runs::default());
        let mut events: Vec<_> = params.others().map(Event::LinkUp).collect();
        events.extend((1..7).map(|peer| {
            let helps = peer == dying.index() || peer == restarting.index();
            frame(peer, &Message::Status(if helps { Status::Complete } else { Status::Working }))
        }));
        let (mut fell_back, mut complete, mut offered_the_digest) = (false, false, false);
        while !events.is_empty() {
            events.drain(..).for_each(|event| download.handle(Duration::ZERO, event));
            let mut mishaps = Vec::new();
            while let Some(action) = download.poll() {
                match action {
                    Action::Notice(Notice::CatchingUp) => mishaps.push(Event::LinkDown(dying)),
                    Action::Notice(Notice::FellBack) => {
                        fell_back = true;
                        mishaps.extend([Event::LinkDown(restarting), Event::LinkUp(restarting)]);
                        mishaps.push(frame(restarting.index(), &Message::Status(Status::Working)));
                    }
                    Action::Read(range) => events.push(Event::SourceData(range, vec![0].into())),
                    Action::Complete => complete = true,
                    Action::Send(to, sent) if to != dying => {
                        let (Message::Ask { form, pieces: runs }, _) =
                            Message::decode(&sent).unwrap()
                        else {
                            continue;
                        };
                        for piece in runs.into_iter().flatten() {
                            let orphan = to == restarting && piece == dying.index() as u64;
                            assert!(!(orphan && form == Form::Body), "{protocol}");
                            offered_the_digest |= orphan && !fell_back;
                            events.push(report_zeros(to, form, &pieces, piece));
                        }
                    }
                    _ => {}
                }
            }
            events.append(&mut mishaps);
        }
        assert!(offered_the_digest && fell_back && complete, "{protocol}");
    }
}

fn report_zeros(from: PeerId, form: Form, pieces: &Pieces, piece: u64) -> Event {
    match form {
        Form::Digest => {
            frame(from.index(), &Message::Digests(vec![(piece, blake3::hash(&[0]).into())]))
        }
        Form::Body => {
            let head = Message::Data { label: Message::ANSWER, range: pieces.range(piece) };
            Event::Frame(from, [&head.encode()[..], &[0]].concat().into())
        }
    }
}
