//! A provider's reply. Whatever it holds, each key that was asked for gets one answer, or the
//! request fails; and no message shows the API key.
#![no_main]

use std::time::{Duration, UNIX_EPOCH};

use bucketline_oracle::provider::{Columns, Format, Pointers, ReplyRules, Secrets};
use bucketline_oracle::{Precision, Rounding};

const NAMES: [&str; 2] = ["A", "B"];
const API_KEY: &str = "0123456789";

fn formats() -> [Format; 3] {
    let json = |key: Option<&str>, value: &str, time: &str| {
        let parse = |text: &str| text.parse().unwrap();
        let (time, error) = (Some(parse(time)), Some(parse("/e")));
        Format::Json(Pointers::new(key.map(parse), parse(value), time, error, 2).unwrap().into())
    };
    let columns = Columns { key: "s".into(), value: "2".into(), time: Some("t".into()) };
    [json(None, "/{key}", "/t"), json(Some("/d/*/s"), "/d/*/p", "/d/*/t"), Format::Csv(columns)]
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut secrets = Secrets::default();
    secrets.expand("${KEY}", false, |_| Some(API_KEY.into())).unwrap();
    for format in formats() {
        let (max_age, rounding) = (Some(Duration::from_secs(30)), Rounding::Nearest);
        let rules = ReplyRules { format, max_age, decimal_mark: None, rounding };
        match rules.read(bytes, &NAMES, Precision::default(), UNIX_EPOCH) {
            Ok(answers) => assert_eq!(answers.len(), NAMES.len()),
            Err(reason) => assert!(!secrets.redact(&reason).contains(API_KEY)),
        }
    }
});
