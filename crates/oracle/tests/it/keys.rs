use bucketline_oracle::{Feed, KeyList, Precision};

use crate::support::{assert_mentions, feed, key_list};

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
