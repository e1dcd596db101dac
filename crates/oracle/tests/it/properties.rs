use bucketline_oracle::fault::ReportLie;
use bucketline_oracle::{
    Cells, Collector, DecimalMark, Precision, Progress, Publisher, Rounding, TableOptions,
    sign_report,
};
use proptest::prelude::*;
use proptest::{collection::vec, option, sample::select};
use rust_decimal::Decimal;

use crate::support::{cells, feed, key_list, peer, public_keys, secret, seeded, table};

const KEYS: &[&str] = &["A", "B", "é", "1"];
const HONEST_SOURCES: usize = 5;
const BAD_SOURCES: usize = 2;
const HONEST_PEERS: usize = 5;
const LIARS: usize = 2;

/// Random bytes rarely get past the header, so most of the file is made of a table's parts.
fn file() -> impl Strategy<Value = Vec<u8>> {
    let parts =
        "key value A B é 1 234 0 e - . , , ; \t | \" \n \n \r \u{A0} sep= \nA,1\n \nB;1,5\n";
    let part =
        select(parts.split(' ').collect::<Vec<_>>()).prop_map(|part| part.as_bytes().to_vec());
    let start = select(&["", "key,value\n", "value;x;key\n"][..]);
    (start, vec(prop_oneof![20 => part, 1 => vec(any::<u8>(), 1..4)], 0..24))
        .prop_map(|(start, parts)| [start.as_bytes(), &parts.concat()].concat())
}

/// Only the last key is ever missing from an honest source.
fn honest_array() -> impl Strategy<Value = Cells> {
    (vec((100..110i64).prop_map(Some), 3), option::weighted(0.85, 100..110i64))
        .prop_map(|(full, last)| cells(&[full, vec![last]].concat()))
}

fn bad_array() -> impl Strategy<Value = Cells> {
    vec(option::of(prop_oneof![any::<i64>(), 90..120i64]), KEYS.len())
        .prop_map(|units| cells(&units))
}

/// The order in which a peer's downloads end, and what each bad source tells it, if anything.
fn view() -> impl Strategy<Value = (Vec<usize>, Vec<Option<Cells>>)> {
    let order = Just((0..HONEST_SOURCES + BAD_SOURCES).collect::<Vec<_>>()).prop_shuffle();
    (order, vec(option::of(bad_array()), BAD_SOURCES))
}

fn medians(honest: &[Cells], (order, bad): &(Vec<usize>, Vec<Option<Cells>>)) -> Cells {
    let names = order.iter().map(usize::to_string);
    let mut collector = Collector::new(&feed(KEYS), names, BAD_SOURCES).unwrap();
    for &source in order {
        if let Some(array) = honest.get(source).or_else(|| bad[source - HONEST_SOURCES].as_ref())
            && let Progress::Done(result) = collector.finished(source, &array.to_bytes())
        {
            return result.unwrap().cells;
        }
    }
    assert!(honest.iter().any(|array| array[3].is_none()), "waited though all honest cells came");
    collector.deadline().unwrap().cells
}

/// Each cell is within the honest range, and missing only if some honest source lacks it.
fn is_sound(result: &Cells, honest: &[Cells]) -> bool {
    result.iter().enumerate().all(|(index, cell)| {
        let values = || honest.iter().filter_map(|array| array[index]);
        match *cell {
            Some(value) => values().any(|low| low <= value) && values().any(|high| value <= high),
            None => values().count() < honest.len(),
        }
    })
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn any_bytes_give_a_table_or_an_error_naming_the_file(bytes in file()) {
        match table(&bytes, &feed(KEYS), &TableOptions::default()) {
            Ok(table) => prop_assert_eq!(table.cells().len(), KEYS.len()),
            Err(message) => prop_assert!(message.starts_with("t.csv"), "{message}"),
        }
        match key_list(&bytes) {
            Ok(keys) => prop_assert!(keys.iter().enumerate().all(|(at, key)| keys.position(key) == Some(at))),
            Err(message) => prop_assert!(message.starts_with("keys.txt"), "{message}"),
        }
    }

    #[test]
    fn rounding_agrees_with_a_decimal_library(units: i32, scale in 0..14u32, places in 0..=8u32) {
        let (number, precision) = (Decimal::new(units.into(), scale), i64::from(places));
        let precision = Precision::try_from(precision).unwrap();
        for text in [number.to_string(), format!("{units}e-{scale}")] {
            let value = precision.parse_rounded(&text, DecimalMark::Point, Rounding::Nearest);
            let ours = precision.display(value.unwrap()).to_string().parse::<Decimal>().unwrap();
            prop_assert_eq!(ours, number.round_dp(places));
        }
    }

    #[test]
    fn any_cell_survives_being_printed_and_read(bytes: [u8; 8], places in 0..=18i64) {
        let (cells, precision) = (Cells::from_bytes(&bytes), Precision::try_from(places).unwrap());
        prop_assert_eq!(cells.to_bytes(), bytes);
        if let Some(value) = cells[0] {
            let text = precision.display(value).to_string();
            prop_assert_eq!(precision.parse(&text, DecimalMark::Point), Ok(value));
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn bad_sources_and_liars_together_cannot_leave_the_honest_range(
        honest in vec(honest_array(), HONEST_SOURCES),
        views in vec(view(), HONEST_PEERS),
        lies in vec((select(ReportLie::ALL), option::of(bad_array())), LIARS),
    ) {
        let (feed, keys) = (feed(KEYS), public_keys(HONEST_PEERS + LIARS));
        let mut publisher = Publisher::new(&feed, 1, &keys, LIARS);
        for (number, (lie, second)) in (HONEST_PEERS + 1..).zip(&lies) {
            let (id, key) = (peer(number), secret(number));
            publisher.add("lie", &lie.sign(&feed, 1, id, &key, Some(&honest[0])));
            if let Some(second) = second {
                publisher.add("second lie", &sign_report(&feed, 1, id, &key, second));
            }
        }
        for (number, view) in (1..).zip(&views) {
            let cells = medians(&honest, view);
            prop_assert!(is_sound(&cells, &honest));
            publisher.add("truth", &sign_report(&feed, 1, peer(number), &secret(number), &cells));
            // Publishing early may leave holes, but no wrong value.
            if let Ok(early) = publisher.publish() {
                let filled = early.cells.iter().zip(honest[0].iter()).map(|(cell, or)| cell.or(*or));
                prop_assert!(is_sound(&filled.collect(), &honest));
            }
        }
        prop_assert!(is_sound(&publisher.publish().unwrap().cells, &honest));
    }
}
