use std::{fs, path::Path};

use bucketline_oracle::text::{Encoding, Text, TextError, read_config};

use crate::support::assert_mentions;

fn decode(bytes: &[u8], encoding: Option<&str>) -> Result<Text, TextError> {
    Text::decode(Path::new("a.txt"), bytes, encoding.map(|name| name.parse().unwrap()))
}

#[test]
fn unicode_is_detected_with_or_without_a_mark() {
    for mark in ["", "\u{FEFF}"] {
        let text = format!("{mark}key\r\nZürich 東京\rend\n");
        let forms: [Vec<u8>; 5] = [
            text.bytes().collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ];
        for bytes in forms {
            let text = decode(&bytes, None).unwrap();
            assert_eq!(text.content(), "key\nZürich 東京\nend\n");
            text.confirm(2, "Zürich").unwrap();
        }
    }
}

#[test]
fn a_code_page_is_trusted_only_when_given() {
    let guessed = decode(b"\xA3\xF3d\x9F", None).unwrap();
    guessed.confirm(1, "d").unwrap();
    let error = guessed.confirm(1, guessed.content()).unwrap_err();
    assert_mentions(error, &["a.txt, line 1", "code page"]);
    assert_eq!(decode(b"\xA3\xF3d\x9F", Some("cp1250")).unwrap().content(), "Łódź");
    assert_eq!(decode("\u{FEFF}é".as_bytes(), Some("cp1250")).unwrap().content(), "é");
    assert!("ebcdic".parse::<Encoding>().is_err());
}

#[test]
fn errors_name_the_file_and_the_cause() {
    let error = |bytes: &[u8], encoding| decode(bytes, encoding).unwrap_err();
    assert_mentions(error(b"a\r\nb\xFF", Some("utf-8")), &["a.txt, line 2", "not valid UTF-8"]);
    assert_mentions(error(b"\xFF\xFEa\0b", None), &["not valid UTF-16LE"]);
    assert_mentions(error(b"PK\x03\x04", None), &["a.txt", "workbook"]);
    assert_mentions(Text::read(Path::new("absent.csv"), None).unwrap_err(), &["absent.csv"]);
}

#[test]
fn a_huge_file_is_refused_unread() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(2 << 30).unwrap();
    assert_mentions(Text::read(file.path(), None).unwrap_err(), &["larger than 1 GiB"]);
}

#[test]
fn a_config_may_have_a_code_page_in_its_comments_only() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cluster.toml");
    let read = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        read_config(&path)
    };
    assert_eq!(read(b"a = 'c:\\' # caf\xE9\r\n").unwrap(), "a = 'c:\\' # café\n");
    for bytes in [&b"\na = \"\\\" #\xE9\""[..], b"a = '''\n#\xE9'''"] {
        assert_mentions(read(bytes).unwrap_err(), &["cluster.toml, line 2", "UTF-8"]);
    }
}
