use std::path::Path;

use bucketline_oracle::text::Text;
use bucketline_oracle::{Feed, FeedDigest, KeyList, Precision};

use crate::support::{assert_mentions, feed, key_list};

fn scan(text: &str) -> Result<FeedDigest, String> {
    let text = Text::decode(Path::new("keys.txt"), text.as_bytes(), None).unwrap();
    FeedDigest::scan("rates", &text, Precision::default()).map_err(|error| error.to_string())
}

#[test]
fn a_long_list_is_digested_to_its_last_key_and_an_empty_one_is_refused() {
    let keys = String::from_iter((0..20_000).map(|key| format!("{key}\n")));
    for other in [format!("x{keys}"), format!("{}x", keys.trim_end())] {
        assert_ne!(scan(&other), scan(&keys));
    }
    assert_mentions(scan("key\n").unwrap_err(), &["keys.txt", "no keys"]);
}

#[test]
fn every_way_of_saving_a_list_gives_the_same_keys() {
    for text in [
        "EUR\nZürich\nA,B",
        "\u{FEFF} EUR \r\n\r\nZu\u{308}rich\r\n\"A,B\"\r\n",
        "KEY\nEUR\nZürich\nA,B\n",
        "Keys of the feed\n\nkey\nEUR\nZürich\nA,B\n",
        "EUR;;\nZürich;;\nA,B;;\n;;\n",
        "Title\nnote,Key\nx,EUR\n,Zürich\n,\"A,B\"\n,\n",
        "```text\nEUR\nZürich\nA,B\n```\n",
    ] {
        let keys = key_list(text.as_bytes()).unwrap();
        assert_eq!(keys.iter().collect::<Vec<_>>(), ["EUR", "Zürich", "A,B"], "{text:?}");
        assert_eq!(scan(text), Ok(FeedDigest::from(&feed(&["EUR", "Zürich", "A,B"]))));
    }
}

#[test]
fn a_doubtful_list_is_refused_by_line() {
    let error = |bytes: &[u8]| key_list(bytes).unwrap_err();
    assert_mentions(error(b"a\n\nb\n a\n"), &["keys.txt, line 4", "already on line 1"]);
    assert_mentions(error(b"a\nZ\xFCrich\n"), &["line 2", "code page"]);
    assert_mentions(error(b"a\t1\n"), &["line 1", "tab"]);
    assert_mentions(error(b"door\nkey\nlock\n"), &["line 2", "header or a key"]);
    assert_mentions(error(b"key,note\n,lost\n"), &["line 2", "empty"]);
    assert_mentions(error(b" \n"), &["keys.txt", "no keys"]);
}

#[test]
fn the_digest_binds_name_keys_order_and_precision() {
    let with = |name, precision| Feed::new(name, KeyList::new(["a", "bc"]).unwrap(), precision);
    let id = feed(&["a", "bc"]).id();
    assert_eq!(with("rates", Precision::default()).id(), id);
    for other in [
        with("prices", Precision::default()),
        with("rates", "6".parse().unwrap()),
        feed(&["bc", "a"]),
        feed(&["ab", "c"]),
    ] {
        assert_ne!(other.id(), id);
    }
}
