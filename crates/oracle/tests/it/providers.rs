use std::time::{Duration, UNIX_EPOCH};

use bucketline_oracle::provider::{Columns, Format, Pointers, ReplyRules, Secrets, UrlTemplate};
use bucketline_oracle::{DecimalMark, Precision, Rounding};
use proptest::{collection::vec, prelude::*, sample::select};

use crate::support::{assert_mentions, seeded};

/// 2026-12-22T12:00:00Z.
const NOW: u64 = 1_797_940_800;

fn rules(format: Format, has_time: bool) -> ReplyRules {
    let max_age = has_time.then_some(Duration::from_secs(30));
    ReplyRules { format, max_age, decimal_mark: None, rounding: Rounding::Never }
}

fn json(key: Option<&str>, value: &str, time: Option<&str>) -> ReplyRules {
    let parse = |text: &str| text.parse().unwrap();
    let error = Some(parse("/error"));
    let pointers = Pointers::new(key.map(parse), parse(value), time.map(parse), error, 1);
    rules(Format::Json(pointers.unwrap().into()), time.is_some())
}

fn csv(key: &str, value: &str) -> ReplyRules {
    rules(Format::Csv(Columns { key: key.into(), value: value.into(), time: None }), false)
}

/// The value of each of `names`, or why it has none.
fn read(rules: &ReplyRules, body: &str, names: &[&str]) -> Result<Vec<String>, String> {
    let (precision, now) = (Precision::default(), UNIX_EPOCH + Duration::from_secs(NOW));
    let answers = rules.read(body.as_bytes(), names, precision, now)?.into_iter();
    let show = |answer: bucketline_oracle::provider::Answer| {
        answer.map_or_else(|why| why.to_string(), |it| precision.display(it.value).to_string())
    };
    Ok(answers.map(show).collect())
}

#[test]
fn every_shape_of_reply_gives_the_same_exact_values() {
    // No float holds the first value.
    for (rules, body) in [
        (json(None, "/{key}", None), r#"{"B/C": "2.5e-1", "A": 90071992547.40993001}"#),
        (
            json(None, "/data/{key}/usd~1t/0", None),
            r#"{"error": null, "data": {"A": {"usd/t": [90071992547.40993001]}, "B\/C": {"usd/t": [0.25]}}}"#,
        ),
        (
            json(Some("/*/s"), "/*/p", None),
            r#"[{"s": "X", "p": 1}, {"s": "B/C", "p": 0.250}, {"p": "90071992547.40993001", "s": "A"}]"#,
        ),
        (
            json(Some("/names/*"), "/prices/*", None),
            "\u{FEFF}{\"error\": [], \"names\": [\"A\", \"B/C\"], \"prices\": [90071992547.40993001, 0.25]}",
        ),
        (csv("Symbol", "last"), "Quotes\r\nlast;symbol\r\n90071992547.40993001;A\r\n\".25\";B/C"),
        (csv("1", "3"), "A,7,90071992547.40993001\nB/C,8,0.25\n"),
    ] {
        assert_eq!(read(&rules, body, &["A", "B/C"]).unwrap(), ["90071992547.40993001", "0.25"]);
    }
    assert_eq!(read(&json(None, "/price", None), r#"{"price": "3"}"#, &["A"]).unwrap(), ["3"]);
}

#[test]
fn a_key_with_no_usable_value_has_its_reason_and_spoils_no_other() {
    for (member, reason) in [
        (r#""X": 1"#, "not in the reply"),
        (r#""A": null"#, "null"),
        (r#""A": "N/A""#, "null"),
        (r#""A": true"#, "not a number"),
        (r#""A": {"usd": 1}"#, "not a number"),
        (r#""A": "1,234""#, "decimal-mark"),
        (r#""A": 0.30000000000000004"#, "set the rounding"),
        (r#""A": 1e400"#, "beyond"),
        (r#""A": 1, "A": 2"#, "several different values"),
    ] {
        let body = format!(r#"{{{member}, "B": 2}}"#);
        let values = read(&json(None, "/{key}", None), &body, &["A", "B"]).unwrap();
        assert_mentions(&values[0], &[reason]);
        assert_eq!(values[1], "2");
    }
    assert_mentions(&read(&csv("s", "p"), "s,p\nA,1,234", &["A"]).unwrap()[0], &["3 fields"]);
    let (decimal_mark, rounding) = (Some(DecimalMark::Comma), Rounding::Nearest);
    let lenient = ReplyRules { decimal_mark, rounding, ..csv("s", "p") };
    assert_eq!(read(&lenient, "s;p\nA;1,234000001", &["A"]).unwrap(), ["1.234"]);
}

#[test]
fn a_value_counts_only_if_its_time_is_recent() {
    let rules = json(None, "/rates/{key}", Some("/at"));
    for (time, expected) in [
        ("1797940790", "1"),
        ("1797940790.5", "1"),
        ("\"1797940790000\"", "1"),
        ("1797940790000000000", "1"),
        ("\"2026-12-22T11:59:50.123Z\"", "1"),
        ("\"2026-12-22 12:00\"", "1"),
        ("\"2026-12-22T17:29:50+05:30\"", "1"),
        ("\"2026-12-22T07:00:05-0500\"", "1"),
        ("1797940769", "it is stale: 31 s old"),
        ("\"2026-12-22\"", "it is stale: 43200 s old"),
        ("\"2026-12-22T13:00:00\"", "its time is 3600 s ahead of this machine's clock"),
        ("null", "its time \"\" is neither Unix time nor RFC 3339"),
    ] {
        let body = format!(r#"{{"at": {time}, "rates": {{"A": 1}}}}"#);
        assert_eq!(read(&rules, &body, &["A"]).unwrap(), [expected], "{time}");
    }
}

#[test]
fn a_reply_that_is_no_list_of_values_fails_as_a_whole() {
    let (nested, flat) = (json(None, "/data/{key}", None), json(None, "/{key}", None));
    for (rules, body, reason) in [
        (&nested, r#"{"error": {"code": 104}, "data": {"A": 0}}"#, "an error: {\"code\": 104}"),
        (&nested, r#"{"Note": "quota spent"}"#, "quota spent"),
        (&nested, r#"{"data": null}"#, "nothing at /data/{key}"),
        (&flat, r#"{"status": {"code": 429}}"#, "429"),
        (&flat, r#"{"A": 15"#, "not JSON"),
        (&flat, "<html>Sign in</html>", "Sign in"),
        (&csv("s", "p"), r#"{"error": "no"}"#, "no columns"),
        (&csv("1", "2"), "Error, daily limit reached", "daily limit"),
        (&csv("1", "2"), r#"{"error": "no", "code": 7}"#, "no values"),
    ] {
        assert_mentions(read(rules, body, &["A"]).unwrap_err(), &[reason]);
    }
    assert_eq!(read(&flat, "{}", &["A"]).unwrap(), ["it is not in the reply"]);
}

#[test]
fn a_reply_cannot_cost_much_more_memory_than_its_size() {
    let (rules, time) = (json(None, "/rates/{key}", Some("/at")), "9".repeat(1 << 18));
    let body = format!(r#"{{"at": "{time}", "rates": {{{}"A": 1}}}}"#, r#""A": 1,"#.repeat(1000));
    let reason = read(&rules, &body, &["A"]).unwrap().remove(0);
    assert!(reason.contains("neither Unix time") && reason.len() < 200, "{reason}");
    for rules in [rules, csv("1", "2")] {
        let refusal = read(&rules, &"0,".repeat(250_001), &["A"]).unwrap_err();
        assert_eq!(refusal, "its reply has more than 250000 fields");
    }
}

#[test]
fn names_and_secrets_stay_one_piece_of_a_url() {
    let template = UrlTemplate::new("http://p/q?s={keys}&key=${KEY}", "&s=").unwrap();
    let mut secrets = Secrets::default();
    let lookup = |name: &str| (name == "KEY").then(|| "sk+0123456789&{keys}\n".into());
    let url = template.expanded(|text| secrets.expand(text, true, lookup)).unwrap();
    assert_eq!(
        url.fill(&["EUR/USD", "a&b #"]),
        "http://p/q?s=EUR%2FUSD&s=a%26b%20%23&key=sk%2B0123456789%26%7Bkeys%7D"
    );
    assert_eq!(
        secrets.redact("bad key sk+012345… or sk%2B0123456789%26\x1b"),
        "bad key [hidden]… or [hidden]\\u{1b}"
    );
    assert_eq!(
        secrets.expand("${OTHER}", false, lookup).unwrap_err(),
        "the variable OTHER is not set"
    );
    assert!(UrlTemplate::new("http://{keys}.p/", ",").is_err());
    assert!(UrlTemplate::new("http://p/{symbols}", ",").is_err());
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_reply_gives_an_answer_for_each_key_or_fails(
        parts in vec(select(&["{", "}", "[", "]", "\"A\":", "\"s\":\"A\"", "\"p\":", "1.5", "null", ",", "\n", "s,p\n", "A", "é"][..]), 0..12),
    ) {
        for rules in [json(None, "/{key}", None), json(Some("/*/s"), "/*/p", None), csv("s", "p")] {
            if let Ok(answers) = read(&rules, &parts.concat(), &["A", "B"]) {
                prop_assert_eq!(answers.len(), 2);
                prop_assert_eq!(&answers[1], "it is not in the reply");
            }
        }
    }

    #[test]
    fn any_time_is_read_or_refused(time in "(2026-12-22|[0-9]{1,22}|é)[T é]?[0-9:.e]{0,12}[-+Z]?[0-9:é]{0,6}") {
        let body = format!(r#"{{"at": "{time}", "A": 1}}"#);
        let answer = read(&json(None, "/A", Some("/at")), &body, &["A"]).unwrap().remove(0);
        prop_assert!(answer == "1" || answer.contains("time") || answer.contains("stale"));
    }
}
