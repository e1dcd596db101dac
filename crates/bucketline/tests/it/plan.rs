//! `bucketline plan`.

use serde_json::Value;

use crate::support::Sandbox;

fn plan(flags: &str) -> Value {
    let finished = Sandbox::new().bucketline(&format!("plan {flags} --json")).exits(0);
    serde_json::from_str(&finished.stdout).unwrap()
}

fn row<'a>(plan: &'a Value, protocol: &str) -> &'a Value {
    plan["protocols"].as_array().unwrap().iter().find(|row| row["protocol"] == protocol).unwrap()
}

#[test]
fn it_prices_every_protocol_and_says_why_one_does_not_apply() {
    let plan = plan("--peers 16 --liars 5 --size 64MiB");
    assert_eq!(plan["recommended"], "witness");
    assert_eq!(plan["floor_bits"], (6_u64 << 29).div_ceil(11));
    assert_eq!(row(&plan, "witness")["healthy_bits"], 6 << 25);
    assert_eq!(row(&plan, "committee")["healthy_bits"], 11 << 25);
    assert_eq!(row(&plan, "multi-crash")["applies"], false);
    assert!(row(&plan, "multi-crash")["why_not"].as_str().unwrap().contains("no liars"));
    assert!(row(&plan, "two-cycle")["warnings"].to_string().contains("reads everything"));
}

#[test]
fn it_gives_segment_counts_and_never_recommends_a_randomized_protocol() {
    let plan = plan("--peers 256 --faults 64 --liars 64 --size 128KiB");
    assert_eq!(row(&plan, "two-cycle")["sampling"]["segments"], 5);
    assert_eq!(row(&plan, "multi-cycle")["sampling"]["segments"], 4);
    assert_eq!(plan["recommended"], "witness");
    assert!(plan["reason"].as_str().unwrap().contains("two-cycle reads less"));
}

#[test]
fn it_recommends_naive_when_sharing_saves_nothing() {
    for flags in ["--peers 1 --size 1MiB", "--peers 3 --liars 2 --size 1MiB", "--peers 4 --size 0"]
    {
        assert_eq!(plan(flags)["recommended"], "naive", "{flags}");
    }
}

#[test]
fn a_lying_half_is_a_warning_for_witness_and_a_refusal_for_committee() {
    let sandbox = Sandbox::new();
    let words = "plan --peers 8 --liars 4 --size 8MiB";
    let table = sandbox.bucketline(words).exits(0).says("may have to read everything").stdout;
    let witness = table.lines().find(|line| line.starts_with("witness ")).unwrap();
    assert!(witness.contains("5.0 MiB") && witness.contains("62.5%"), "{table}");
    assert!(table.contains("committee needs an honest majority"), "{table}");
    sandbox.bucketline(&format!("{words} --protocol committee")).exits(2).says("honest majority");
}
