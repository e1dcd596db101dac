//! A liar's frames about a live provider. Whatever it sends, it settles no key alone, and makes this
//! peer read nothing beyond its share.
#![no_main]

use std::time::Duration;

use bucketline_oracle::live::{Exchange, Message, Params};
use bucketline_protocol::{PeerId, ProtocolKind, Settings};

const KEYS: usize = 8;

libfuzzer_sys::fuzz_target!(|frames: Vec<&[u8]>| {
    let settings = Settings::new(ProtocolKind::Witness, 4, Some(1), Some(1)).unwrap();
    let mut exchange = Exchange::new(Params::new(settings, PeerId::from_index(0), KEYS));
    let share = exchange.next_batch(KEYS).unwrap();
    exchange.on_read(share, None);
    for frame in frames {
        let Ok((provider, message)) = Message::decode(frame) else { continue };
        assert_eq!(message.encode(provider, frame.len().max(256)), [frame]);
        if exchange.on_message(PeerId::from_index(1), &message).is_err() {
            break;
        }
        exchange.advance(Duration::ZERO);
        assert_eq!(exchange.settled_keys(), 0);
        assert!(exchange.next_batch(KEYS).is_none());
    }
});
