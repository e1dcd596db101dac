use bucketline_sim::{Failure, Round};

#[test]
fn every_value_lies_in_the_honest_range() {
    for seed in 0..200 {
        if let Some(failure) = Round::new(seed).run(None).failure {
            panic!("{failure}\nreplay: bucketline sim oracle --seed {seed} --trace");
        }
    }
}

/// Who first gets a value out of range, once `weaken` has been at the rounds.
fn first_out_of_range(weaken: fn(&mut Round)) -> Option<String> {
    (0..200).find_map(|seed| {
        let mut round = Round::new(seed);
        weaken(&mut round);
        match round.run(None).failure? {
            Failure::OutOfRange { who, .. } => Some(who),
            _ => None,
        }
    })
}

#[test]
fn allowing_for_one_bad_source_too_few_is_found() {
    assert!(first_out_of_range(|round| round.max_bad_sources -= 1).unwrap().starts_with("peer"));
}

#[test]
fn a_publisher_that_believes_one_report_is_found() {
    assert_eq!(first_out_of_range(|round| round.max_false_reports = 0).unwrap(), "the publisher");
}
