use bucketline_oracle::{DecimalMark, Rounding, TableOptions};

use crate::support::{assert_mentions, feed, key_list, table};

const KEYS: &[&str] = &["A", "B", "C"];

/// The values in the order of `keys`, with `_` for a missing cell.
fn values(
    bytes: impl AsRef<[u8]>,
    keys: &[&str],
    options: &TableOptions,
) -> Result<String, String> {
    let feed = feed(keys);
    let show = |cell: &Option<_>| {
        cell.map_or("_".into(), |value| feed.precision().display(value).to_string())
    };
    let table = table(bytes.as_ref(), &feed, options)?;
    Ok(table.cells().iter().map(show).collect::<Vec<_>>().join(" "))
}

fn plain(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    values(bytes, KEYS, &TableOptions::default())
}

#[test]
fn every_way_of_saving_a_table_gives_the_same_values() {
    for text in [
        "key,value\nA,1.5\nB,1234.25\nC,-0.125\n",
        "\u{FEFF}KEY , Value \r\n\r\n C , -0.125\r\n  \r\nB,1234.25\r\nA,1.50\r\n,\r\n",
        "key;value\nA;1,5\nB;1.234,25\nC;-0,125",
        "sep=;\nkey;value\nA;1,5\nB;1\u{A0}234,25\nC;-0,125",
        "key\tvalue\rA\t15e-1\rB\t1.23425E+03\rC\t-1.25e-1\r",
        "\"key\", \"value\"\n\"A\", \"1,5\"\n\"B\" , \"1234,25\"\n\"C\", \"-0,125\"\n",
        "Rates, \"final\"\nexported;today\n\nkey,value\n,USD\nA,1.5\nB,\"1,234.25\"\nC,-.125\nTotal,9",
        "year,value,note,key\n1,1.5,\"two\nlines, \"\"quoted\"\"\",A\n2,1234.25,,B\n3,-0.125,,C\n",
        "key,value,note\nA,1.5,\"never closed\nB,1234.25\nC,-0.125,\"x\"\n",
        "key,value\nA,1.5,\nB,1234.25,\nC,-0.125,\n",
        "A,1.5\nB,1234.25\nC,-0.125\n",
        "Kurse\nName;Währung;Kurs\nx;A;1,5\ny;B;1234,25\nz;C;-0,125\n",
        "```\n| key | value |\n|---|---|\n| A | 1.5 |\n| B | 1234.25 |\n| C | -0.125 |\n```\n",
    ] {
        assert_eq!(plain(text).as_deref(), Ok("1.5 1234.25 -0.125"), "{text:?}");
    }
}

#[test]
fn a_mark_before_three_digits_needs_proof() {
    assert_eq!(plain("key,value\nA,1.234").unwrap(), "1.234 _ _");
    assert_eq!(plain("key;value\nA;1,234\nB;0,5").unwrap(), "1.234 0.5 _");
    assert_eq!(plain("key;value\nA;1,234\nB;2,000.5").unwrap(), "1234 2000.5 _");
    for text in [
        "key;value\nB;7\nA;1,234",
        "key;value\nB;7\nA;1.234",
        "key;value\nB;0,5\nA;1.234",
        "key,value\nB,0.5\nA,\"1,234\"",
        "key,value\nB,0.5\nA,1,234",
        "key,value,\nB,0.5,\nA,1,234",
        "key,value,note\nB,0.5,\nA,1,234,",
        "B,0.5\n\nA,1,234",
    ] {
        assert_mentions(plain(text).unwrap_err(), &["t.csv, line 3", "234\" is ambiguous"]);
    }
    for (mark, expected) in [(DecimalMark::Point, "1234 _ _"), (DecimalMark::Comma, "1.234 _ _")] {
        let options = TableOptions { decimal_mark: Some(mark), ..TableOptions::default() };
        assert_eq!(values("key;value\nA;1,234", KEYS, &options).unwrap(), expected);
    }
}

#[test]
fn a_bad_table_is_refused_by_line_and_cause() {
    for (text, parts) in [
        ("key,value\nA,1\n\nA,1", &["line 4", "duplicate key \"A\"", "line 2"][..]),
        ("key,value,n\nA,1,\"a\nb\"\nB,0.000000001", &["line 4", "9 decimal places"]),
        ("key,value\nA,1e11", &["line 2", "beyond"]),
        ("key,value\nA,$5", &["line 2", "not a number"]),
        ("key;value\nA;1.5\nB;2,5", &["line 3", "another decimal mark", "line 2"]),
        ("key,name,value\nA,x,1\nB,y,000,", &["line 3", "4 fields"]),
        ("key,value\nA,1\nB", &["line 3", "ends before its value"]),
        ("key,value\nA,1\n\"B,2", &["line 3", "quote"]),
        ("key,value,Value\nA,1,2", &["line 1", "column 2 or 3"]),
        ("pair,bid,ask\nA,1,2", &["line 2", "column 2 or 3", "set the value column"]),
        ("key,value\na,1", &["none of its keys", "\"a\" on line 2", "\"A\""]),
        ("key\nA\nB", &["found no header"]),
        ("key,value\n", &["no values"]),
        ("", &["no values"]),
    ] {
        assert_mentions(plain(text).unwrap_err(), parts);
    }
}

#[test]
fn columns_are_chosen_by_name_or_number() {
    let choose = |key: Option<&str>, value: &str| {
        let (key_column, value_column) = (key.map(Into::into), Some(value.into()));
        let options = TableOptions { key_column, value_column, ..TableOptions::default() };
        values("from,to,bid,Ask\nA,A,1,2\nA,B,3,4", KEYS, &options)
    };
    assert_eq!(choose(Some("TO"), "ask").unwrap(), "2 4 _");
    assert_eq!(choose(Some("2"), "3").unwrap(), "1 3 _");
    assert_mentions(choose(Some("to"), "mid").unwrap_err(), &["no column", "\"mid\""]);
    assert_mentions(choose(None, "ask").unwrap_err(), &["column 1 or 2", "set the key column"]);
}

#[test]
fn absent_and_unlisted_keys_are_counted() {
    let feed = feed(KEYS);
    let table = table(b"key,value\nA,0\nB,N/A\nX,junk", &feed, &TableOptions::default()).unwrap();
    assert_eq!((table.missing_keys(), table.unlisted_rows()), (2, 1));
    assert_eq!(
        table.warnings(&feed),
        [
            "t.csv: ignored rows whose key is not in the key list: \"X\" on line 4",
            "t.csv: no value for 2 of 3 keys: \"B\", \"C\""
        ]
    );
}

#[test]
fn the_key_list_settles_the_code_page() {
    let read = |bytes: &[u8], keys| values(bytes, keys, &TableOptions::default());
    assert_eq!(read(b"key,value\nZ\xFCrich,1", &["Zürich"]).unwrap(), "1");
    assert_eq!(read(b"key,value\n\xA3\xF3d\x9F,1\nA,2", &["A", "Łódź"]).unwrap(), "2 1");
    assert_eq!(read(b"\x93\x8C\x8B\x9E,1", &["東京"]).unwrap(), "1");
    assert_eq!(read(b"Caf\xE9\nkey,value\nA,1\n\xE9,2", &["A"]).unwrap(), "1");
    assert_eq!(read("key,value\nZu\u{308}rich,1".as_bytes(), &["Zürich"]).unwrap(), "1");
}

#[test]
fn a_key_in_a_doubtful_code_page_is_never_dropped() {
    // 0xE8 is è in Western Europe and č in Central Europe; 0x81 is ü only under DOS.
    let (either, dos) = (b"key,value\nA,1\n\xE8,2", b"key,value\nA,1\nZ\x81rich,2");
    let mut options = TableOptions::default();
    for error in
        [values(either, &["A", "è", "č"], &options), values(dos, &["A", "Zürich"], &options)]
    {
        assert_mentions(error.unwrap_err(), &["line 3", "code page"]);
    }
    options.encoding = Some("windows-1250".parse().unwrap());
    assert_eq!(values(either, &["A", "è", "č"], &options).unwrap(), "1 _ 2");
}

fn warnings(text: &str) -> String {
    let feed = feed(KEYS);
    table(text.as_bytes(), &feed, &TableOptions::default()).unwrap().warnings(&feed).join("\n")
}

#[test]
fn a_day_without_rates_does_not_make_another_column_the_values() {
    for none in ["", "N/A", "-", "#DIV/0!", "n.a.", "NaN"] {
        for (text, column) in [
            ("currency,rate,volume\nA,?,0\nB,?,0", "column 2, \"rate\""),
            ("currency,date,rate\nA,20261222,?\nB,20261222,?", "column 3, \"rate\""),
            ("currency,Date,Fixing\nA,20261222,?", "column 3, \"Fixing\""),
            ("currency,rate,volume\nX,?,?\nA,?,0", "column 2, \"rate\""),
            (",Symbol,Price,Volume\n0,A,?,7\n1,B,?,8", "column 3, \"Price\""),
        ] {
            let text = text.replace('?', none);
            assert_eq!(plain(&text).as_deref(), Ok("_ _ _"), "{text:?}");
            assert_mentions(warnings(&text), &[column, "no value for 3 of 3 keys"]);
        }
    }
    assert_eq!(plain("currency,rate,volume\nA,1.5,7\nB,N/A,0").unwrap(), "1.5 _ _");
}

#[test]
fn a_doubt_about_the_column_stays_whatever_the_cells_hold() {
    for cell in ["1.5", "", "N/A", "#REF!", "closed"] {
        for text in [
            "pair,mid,volume\nA,?,0\nB,halted,0",
            "pair,fixing,turnover\nA,?,0\nB,?,0",
            "A,?,0\nB,?,0",
            "A,7,?\nB,7,?",
        ] {
            let error = plain(text.replace('?', cell)).unwrap_err();
            assert_mentions(error, &["column 2 or 3", "set the value column"]);
        }
    }
    assert_mentions(plain("pair,rate,volume\nA,halted,0\nB,shut,0").unwrap_err(), &["halted"]);
    assert_mentions(plain("pair,date\nA,20261222").unwrap_err(), &["no column beside the keys"]);
}

#[test]
fn a_guessed_column_is_named() {
    assert_mentions(warnings("A,1\nB,2\nC,3"), &["took the values from column 2;"]);
    assert_mentions(warnings("code,name,mid\nA,Ariary,1"), &["from column 3, \"mid\";"]);
    assert_eq!(warnings("pair,value,volume\nA,1,0\nB,2,0\nC,3,0"), "");
}

#[test]
fn a_formula_error_is_a_missing_value_with_a_warning() {
    for error in ["#DIV/0!", "#VALUE!", "#NAME?", "#¡REF!", "#ЗНАЧ!", "#####", "Err:502", "-inf"]
    {
        let text = format!("key,value\nA,1.5\nB,{error}\nC,2");
        assert_eq!(plain(&text).unwrap(), "1.5 _ 2");
        assert_mentions(warnings(&text), &["formula errors", error, "line 3"]);
    }
}

#[test]
fn rounding_is_an_option() {
    let text = "key,value\nA,0.123456789\nB,-0.000000025\nC,0.9999999951";
    assert_mentions(plain(text).unwrap_err(), &["9 decimal places", "set the rounding"]);
    let options = TableOptions { rounding: Some(Rounding::Nearest), ..TableOptions::default() };
    assert_eq!(values(text, KEYS, &options).unwrap(), "0.12345679 -0.00000002 1");
}

#[test]
fn a_wide_table_is_read_if_it_has_one_row_of_values() {
    for text in [
        "Date,A,B,X\n2026-12-22,1.5,N/A,9\n",
        "Date, A, X, B, \n22 December 2026, 1.5, 9, , \nSource: the bank",
        "Kurse\nB;A\n#NV;1,5",
        "Date,A\n20261222,1.5",
        "A,B\n1.5,",
    ] {
        assert_eq!(plain(text).as_deref(), Ok("1.5 _ _"), "{text:?}");
    }
    for (text, parts) in [
        ("Date,A,B\n2026-12-21,1,2\n2026-12-22,3,4", &["line 1", "wide table", "2 rows"][..]),
        ("Date,A,B\n2026-12-22,1,5,2", &["line 2", "4 fields"]),
        ("Date,A,B\n2026-12-22,1", &["line 2", "ends before"]),
        ("Date,A,B\n2026-12-22,$1,2", &["line 2", "\"$1\" is not a number"]),
        ("Date,A,B\n", &["no values"]),
        ("Date,A,B\n2026-12-21,1,2\n2026-12-22,,", &["wide table", "2 rows"]),
        ("Date,A,B\n2026-12-21,1,2\n2026-12-22", &["wide table", "2 rows"]),
        ("Date,A,B\n2026-12-22,1,08,", &["line 2", "4 fields"]),
        ("Date,A,A\n2026-12-22,1,2", &["line 1", "two columns"]),
    ] {
        assert_mentions(plain(text).unwrap_err(), parts);
    }
}

#[test]
fn other_formats_are_named_for_what_they_are() {
    for (text, format) in [
        (r#"{"A": 1.5, "B": 2}"#, "this is JSON"),
        ("[\n  {\"key\": \"A\",\n   \"value\": 1}\n]", "this is JSON"),
        ("[\"A\",\"B\"]", "this is JSON"),
        ("<!DOCTYPE html>\n<title>Sign in</title>", "this is HTML"),
        ("<?xml version=\"1.0\"?><rates/>", "this is XML"),
    ] {
        assert_mentions(plain(text).unwrap_err(), &[format]);
        assert_mentions(key_list(text.as_bytes()).unwrap_err(), &[format]);
    }
}
