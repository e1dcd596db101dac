use bucketline_oracle::DecimalMark::{Comma, Point};
use bucketline_oracle::{Cells, NumberError, Precision, Value};

use crate::support::{assert_mentions, cells};

#[test]
fn every_spelling_is_read_exactly() {
    let precision = Precision::default();
    for (text, mark, exact) in [
        ("0.1", Point, "0.1"),
        ("+.5", Point, "0.5"),
        ("−7.", Point, "-7"),
        ("-0.000", Point, "0"),
        ("0e999999", Point, "0"),
        ("100", Point, "100"),
        ("1.5E+03", Point, "1500"),
        ("1500e-10", Point, "0.00000015"),
        ("2,5e-1", Comma, "0.25"),
        ("1.2500000000000000000000000000000000000000", Point, "1.25"),
        ("1,234,567.5", Point, "1234567.5"),
        ("12,34,567", Point, "1234567"),
        ("1.234,5", Comma, "1234.5"),
        ("1\u{202F}234,5", Comma, "1234.5"),
        ("1'234.5", Point, "1234.5"),
        ("-92233720368.54775807", Point, "-92233720368.54775807"),
    ] {
        assert_eq!(precision.display(precision.parse(text, mark).unwrap()).to_string(), exact);
    }
}

#[test]
fn what_does_not_fit_is_refused_not_rounded() {
    let error = |text| Precision::default().parse(text, Point).unwrap_err();
    assert_mentions(error("0.123456789"), &["9 decimal places", "keeps 8"]);
    assert_mentions(error("1e-400"), &["400 decimal places"]);
    for text in ["92233720368.54775808", "-92233720368.54775808", "1e2147483647"] {
        assert_mentions(error(text), &["beyond ±92233720368.54775807"]);
    }
    for text in ["", "-", "e5", "1e", "inf", "$1", "5%", "1.2.3", "12 34", "1,23,4", "--1"] {
        assert_eq!(error(text), NumberError::NotANumber, "{text}");
    }
    assert_eq!(error("0,125"), NumberError::WrongMark(Point));
    assert!("19".parse::<Precision>().is_err());
}

#[test]
fn a_missing_cell_is_not_zero() {
    let cells = cells(&[None, Some(0), Some(-1), Some(Value::MAX.units())]);
    let bytes = "0000000000000000 8000000000000000 7fffffffffffffff ffffffffffffffff";
    assert_eq!(hex::encode(cells.to_bytes()), bytes.replace(' ', ""));
    assert_eq!(Cells::from_bytes(&cells.to_bytes()), cells);
}
