use bucketline_sim::{Failure, LiveRound};

#[test]
fn every_value_lies_between_what_honest_providers_gave_honest_peers() {
    for seed in 0..500 {
        if let Some(failure) = LiveRound::new(seed).run(None).failure {
            panic!("{failure}\nreplay: bucketline sim live --seed {seed} --trace");
        }
    }
}

#[test]
fn a_median_of_2b_readings_is_found() {
    let rounds = (0..200).map(LiveRound::new).filter(|round| round.settings.max_liars() > 0);
    let mut failures = rounds.filter_map(|mut round| {
        round.quorum -= 1;
        round.run(None).failure
    });
    assert!(failures.any(|failure| matches!(failure, Failure::OutOfRange { .. })));
}
