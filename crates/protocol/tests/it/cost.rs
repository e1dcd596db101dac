//! Costs worked out ahead of a run. Every run on the test network is also held to its bound.

use bucketline_protocol::{
    ProtocolKind::{self, *},
    Segmenting, Settings,
    cost::{Cost, Sampling, warnings},
};

fn budget(kind: ProtocolKind, peers: usize, faults: usize, liars: usize) -> Settings {
    Settings::new(kind, peers, Some(faults), Some(liars)).unwrap()
}

fn sampling(settings: Settings, bits: u64) -> Sampling {
    Cost::new(&settings, bits).sampling.unwrap()
}

#[test]
fn exact_tails_give_the_known_segment_counts() {
    let table = [
        (31, [1, 1, 1]),
        (64, [2, 1, 1]),
        (128, [4, 2, 2]),
        (256, [7, 5, 3]),
        (1024, [27, 17, 12]),
        (4096, [98, 62, 42]),
    ];
    for (peers, counts) in table {
        for (liars, count) in [peers / 10, peers / 4, peers / 3].into_iter().zip(counts) {
            let two = sampling(budget(TwoCycle, peers, liars, liars), 1 << 20);
            assert_eq!(two.segments, count, "{peers} peers, {liars} liars");
            let multi = sampling(budget(MultiCycle, peers, liars, liars), 1 << 20);
            assert_eq!(multi.segments, 1 << count.ilog2(), "{peers} peers, {liars} liars");
            assert!(two.risk <= 1e-9 && multi.risk <= 1e-9);
        }
    }
}

#[test]
fn the_papers_constants_need_over_a_thousand_peers() {
    for kind in [TwoCycle, MultiCycle] {
        let paper = |peers: usize| {
            let settings = budget(kind, peers, peers / 10, peers / 10);
            sampling(settings.with_segmenting(Segmenting::Paper).unwrap(), 1 << 20)
        };
        assert_eq!(paper(1100).segments, 1);
        assert_eq!((paper(1110).segments, paper(1110).thresholds), (2, vec![222]));
    }
}

#[test]
fn bounds_lie_just_above_the_floor() {
    let bits = 1 << 29;
    for (settings, percent) in [
        (budget(SingleCrash, 8, 1, 0), 100),
        (budget(MultiCrash, 4, 1, 0), 103),
        (budget(MultiCrash, 16, 5, 0), 110),
        (budget(MultiCrash, 16, 12, 0), 125),
        (budget(Witness, 16, 5, 0), 115),
        (budget(Witness, 16, 5, 5), 105),
    ] {
        let (cost, floor) = (Cost::new(&settings, bits), settings.floor_bits(bits));
        assert!(cost.healthy_bits <= floor && floor <= cost.worst_bits, "{settings:?}");
        assert!(cost.worst_bits * 100 <= floor * percent, "{cost:?} for {settings:?}");
    }
}

#[test]
fn extreme_sizes_and_budgets_have_a_cost() {
    for &kind in ProtocolKind::ALL {
        for (peers, faults) in [(1, 0), (2, 1), (64, 1), (65, 64), (65_535, 1), (65_535, 30_000)] {
            let Ok(settings) = Settings::new(kind, peers, Some(faults), None) else { continue };
            for bits in [0, 1, 1 << 63] {
                let cost = Cost::new(&settings, bits);
                assert!(cost.healthy_bits <= cost.worst_bits, "{cost:?} for {settings:?}");
            }
        }
    }
}

#[test]
fn risky_or_useless_settings_are_warned_of() {
    let warned = |settings: Settings| warnings(&settings, 1 << 20).join("\n");
    assert_eq!(warned(budget(Witness, 16, 7, 7)), "");
    assert!(warned(budget(Witness, 16, 8, 8)).contains("may have to read everything"));
    assert!(warned(budget(TwoCycle, 64, 6, 6)).contains("only if delays"));
    assert!(!warned(budget(TwoCycle, 64, 6, 6)).contains("reads everything"));
    assert!(warned(budget(MultiCycle, 16, 3, 3)).contains("witness would read 25%"));
    let reckless = budget(TwoCycle, 16, 3, 3).with_segmenting(Segmenting::Count(4)).unwrap();
    assert!(warned(reckless).contains("chance of a wrong output"));
}
