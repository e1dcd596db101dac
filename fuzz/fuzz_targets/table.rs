//! A file read as an oracle's table and as a key list. Either is refused by name, or is coherent.
#![no_main]

use std::{path::Path, sync::LazyLock};

use bucketline_oracle::{Feed, FeedDigest, KeyList, Precision, Table, TableOptions, text::Text};

const KEYS: [&str; 5] = ["A", "é", "1", "apples/jan", "apples/feb"];

static FEED: LazyLock<Feed> =
    LazyLock::new(|| Feed::new("f", KeyList::new(KEYS).unwrap(), Precision::default()));

/// The first byte chooses the options. A seed starts with 0, which leaves all to be detected.
fn options(choice: usize) -> TableOptions {
    let encoding = [None, Some("cp1252"), Some("cp932"), Some("utf-16")][choice & 3];
    let column = |choice: usize| [None, Some("1"), Some("2"), Some("value")][choice & 3];
    TableOptions {
        encoding: encoding.map(|name| name.parse().unwrap()),
        decimal_mark: [None, None, Some("."), Some(",")][choice >> 2 & 3]
            .map(|mark| mark.parse().unwrap()),
        key_column: column(choice >> 4).map(String::from),
        value_column: column(choice >> 6).map(String::from),
        ..TableOptions::default()
    }
}

fn assert_named(error: impl ToString) {
    assert!(error.to_string().contains("t.csv"), "{}", error.to_string());
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    let options = options(choice.into());
    let text = match Text::decode(Path::new("t.csv"), bytes, options.encoding) {
        Ok(text) => text,
        Err(error) => return assert_named(error),
    };
    match Table::parse(&text, &FEED, &options) {
        Ok(table) => {
            assert_eq!(table.cells().len(), KEYS.len());
            assert!(table.missing_keys() == 0 || !table.warnings(&FEED).is_empty());
            table.warnings(&FEED).into_iter().for_each(assert_named);
        }
        Err(error) => assert_named(error),
    }
    match KeyList::parse(&text) {
        Ok(keys) => {
            assert!(keys.iter().enumerate().all(|(at, key)| keys.position(key) == Some(at)));
            let scanned = FeedDigest::scan("f", &text, Precision::default()).unwrap();
            assert_eq!(scanned.id(), Feed::new("f", keys, Precision::default()).id());
        }
        Err(error) => assert_named(error),
    }
});
