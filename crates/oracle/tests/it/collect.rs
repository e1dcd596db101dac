use bucketline_oracle::{Cells, Collector, Fate, Progress, fault};

use crate::support::{assert_mentions, cells, feed, peer};

fn collector(sources: usize) -> Collector {
    let names = ["north", "south", "east", "west"].into_iter().take(sources);
    Collector::new(&feed(&["A", "B"]), names, 1).unwrap()
}

fn array(first: i64, second: Option<i64>) -> Vec<u8> {
    cells(&[Some(first), second]).to_bytes()
}

#[track_caller]
fn medians(progress: Progress) -> Cells {
    let Progress::Done(Ok(medians)) = progress else { panic!("no medians: {progress:?}") };
    medians.cells
}

#[test]
fn three_full_sources_of_four_are_enough() {
    let mut round = collector(4);
    assert_eq!(round.finished(3, &array(900, Some(-900))), Progress::Wait);
    assert_eq!(round.finished(3, &array(900, Some(-900))), Progress::Wait);
    assert_eq!(round.finished(0, &array(1, Some(5))), Progress::Wait);
    assert_eq!(medians(round.finished(1, &array(2, Some(6)))), cells(&[Some(2), Some(5)]));
}

#[test]
fn a_bad_source_gains_nothing_by_finishing_first_with_holes() {
    let mut round = collector(4);
    round.finished(3, &array(900, None));
    round.finished(0, &array(1, Some(5)));
    assert_eq!(round.finished(1, &array(2, Some(6))), Progress::Wait);
    assert_eq!(medians(round.finished(2, &array(3, Some(7)))), cells(&[Some(2), Some(6)]));
}

#[test]
fn a_key_that_honest_sources_lack_does_not_wait_for_a_silent_one() {
    let mut round = collector(4);
    round.finished(0, &array(1, None));
    round.finished(1, &array(2, Some(6)));
    assert_eq!(medians(round.finished(2, &array(3, None))), cells(&[Some(2), None]));
}

#[test]
fn at_the_deadline_two_values_are_still_no_median() {
    let mut round = collector(4);
    round.finished(0, &array(1, None));
    round.finished(1, &array(2, Some(6)));
    assert_eq!(round.finished(2, &array(3, Some(6))), Progress::Wait);
    let result = round.deadline().unwrap();
    assert_eq!(result.cells, cells(&[Some(2), None]));
    assert_eq!(result.sources[3].fate, Fate::TimedOut);
    assert_eq!(feed(&["A", "B"]).keys().describe(result.cells.missing()), "\"B\"");
}

#[test]
fn a_failure_names_the_absent_source_and_no_other() {
    let mut round = collector(3);
    round.finished(0, &array(1, Some(5)));
    let Progress::Done(Err(early)) = round.clone().finished(1, b"short") else { panic!() };
    assert!(
        early.to_string().ends_with(": source south failed: it served 5 bytes, not the feed's 16")
    );
    assert_eq!(round.finished(2, &array(1, Some(5))), Progress::Wait);
    let late = round.deadline().unwrap_err().to_string();
    assert!(late.ends_with(": source south did not finish by the deadline"), "{late}");
}

#[test]
fn too_few_sources_are_refused() {
    let error = Collector::new(&feed(&["A"]), ["north", "south"], 1).unwrap_err();
    assert_mentions(error, &["takes 3 sources, not 2"]);
}

#[test]
fn bad_sources_are_far_off_in_every_cell() {
    let truth = cells(&[Some(0), Some(-5), Some(i64::MAX), Some(-i64::MAX), None]);
    let to = |number| fault::equivocate(&truth, peer(number));
    let arrays = [truth.clone(), fault::skew(&truth), to(1), to(2), to(3)];
    for (index, array) in arrays.iter().enumerate().skip(1) {
        assert_eq!(array[4], None);
        for cell in 0..4 {
            let distance = array[cell].unwrap().units().abs_diff(truth[cell].unwrap().units());
            assert!(distance >= 1_000_000_000_000);
            assert!(arrays[..index].iter().all(|other| other[cell] != array[cell]));
        }
    }
}
