//! A run's result for the terminal, and the wording that the page shares with it.

use bucketline_console::{
    output::{list, printable},
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units::{Unit, grouped, percent},
};

use super::{Fate, Outcome, Row, by_reason};
use crate::scenario::{Action, Mark, Verdict};

/// The whole result.
pub fn render(run: &Outcome<'_>) -> String {
    let costs = [run.max_query_bits, run.floor_bits, run.bits];
    let table = peers(&run.nodes, costs, |row| remarks(run, row));
    let mut parts = vec![setting(run), table];
    let unjudged = run.nodes.iter().filter(|row| !row.judged && row.fate == Fate::Failed);
    let notes = run.convictions().map(|(_, proof)| proof).chain(by_reason(unjudged));
    let notes = notes.chain(run.unfired_faults());
    let notes: Vec<_> = notes.chain([verdict(run)]).map(|note| printable(&note)).collect();
    parts.push(format!("{}\n{}", notes.join("\n"), counting(run)));
    with_test_result(run, parts)
}

/// Joins `parts`, between a scenario's description and its checks.
pub(super) fn with_test_result(run: &Outcome<'_>, mut parts: Vec<String>) -> String {
    if let Some(test_result) = &run.test_result {
        parts.insert(
            0,
            printable(&format!("{}: {}", test_result.name, one_line(&test_result.description))),
        );
        let columns = [("check", Left), ("", Left), ("expected", Left), ("found", Left)];
        let mut table = TextTable::new(columns);
        for check in &test_result.checks {
            let met = if check.met { "pass" } else { "FAIL" };
            table.row([check.key, met, &check.expected, &check.found]);
        }
        parts.push(table.to_string());
    }
    parts.join("\n\n")
}

fn one_line(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// A line for each peer, and then the costs to compare theirs with: Q, the floor and n.
pub fn peers(rows: &[Row], costs: [u64; 3], remarks: impl Fn(&Row) -> String) -> String {
    let [.., whole] = costs;
    let unit = Unit::of(whole);
    let mut table = TextTable::new([
        ("peer", Right),
        ("fate", Left),
        ("from source", Right),
        ("of n", Right),
        ("requests", Right),
        ("from peers", Right),
        ("time", Right),
        ("", Left),
    ]);
    for row in rows {
        table.row([
            row.id.to_string(),
            row.fate.to_string(),
            unit.show(row.query_bits),
            percent(row.query_bits, whole),
            grouped(row.source_requests),
            if row.reported { unit.show(row.bytes_received.saturating_mul(8)) } else { "-".into() },
            row.seconds.map_or("-".into(), |seconds| format!("{seconds:.2} s")),
            remarks(row),
        ]);
    }
    format!(
        "{table}\n\n{}",
        comparison(costs, ("n", "the whole data, which each peer would draw alone"))
    )
}

pub(super) const MOST_MEANS: &str = "the most that an honest peer drew in this run";
pub(super) const FLOOR_MEANS: &str = "the best guarantee for this fault budget; one run may differ";

/// Q and the floor beside the cost of downloading alone, which has this name and meaning.
pub(super) fn comparison([most, floor, whole]: [u64; 3], alone: (&str, &str)) -> TextTable {
    let mut table = TextTable::without_heading([Right, Right, Right, Left]);
    for ((name, meaning), bits) in
        [(("Q", MOST_MEANS), most), (("floor", FLOOR_MEANS), floor), (alone, whole)]
    {
        table.row([name, &Unit::of(whole).show(bits), &percent(bits, whole), meaning]);
    }
    table
}

/// A peer's faults, and what else befell it.
pub(super) fn remarks(run: &Outcome<'_>, row: &Row) -> String {
    let marks = &run.trace.peer(row.id).marks;
    let suffered = |action| marks.iter().any(|(_, mark)| *mark == Mark::Suffered(action));
    let events = [
        (suffered(Action::Restart), "restarted"),
        (suffered(Action::Resume), "paused a while"),
        (suffered(Action::Heal), "cut off a while"),
        (row.gave_up, "gave up waiting"),
        (run.accusers(row.id).next().is_some(), "convicted"),
    ];
    let events = events.into_iter().filter(|(happened, _)| *happened).map(|(_, name)| name.into());
    let faults = row.faults.iter().map(|fault| match row.unfired_faults.contains(fault) {
        true => format!("{fault} (never fired)"),
        false => fault.to_string(),
    });
    let rung = (row.rung > 0).then(|| format!("rung {}", row.rung));
    let repair = row.repaired_from.map(|peer| format!("repaired from peer {peer}"));
    list(faults.chain(rung).chain(repair).chain(events))
}

/// The cluster and the size of its task.
pub(super) fn setting(run: &Outcome<'_>) -> String {
    let Outcome { protocol, peers, faults, liars, .. } = run;
    let has_digest = run.nodes.iter().any(|row| row.digest.is_some());
    let digest = if has_digest { ", with a digest" } else { "" };
    format!(
        "{protocol}, peers {peers}, faults {faults}, liars {liars}, {}{digest}",
        Unit::of(run.bits).show(run.bits)
    )
}

/// How the run went, in a sentence.
pub(super) fn verdict(run: &Outcome<'_>) -> String {
    let (judged, seconds) = (run.judged().count(), run.seconds);
    let exact = run.judged().filter(|row| row.correct).count();
    match run.outcome {
        Verdict::Exact if judged == 1 => {
            format!("The one honest peer has the exact data, after {seconds:.2} s.")
        }
        Verdict::Exact => {
            format!("All {judged} honest peers have the exact data, after {seconds:.2} s.")
        }
        Verdict::Wrong => format!("WRONG OUTPUT: {exact} of {judged} honest peers are exact."),
        Verdict::Failed => format!("FAILED: {exact} of {judged} honest peers are exact."),
    }
}

/// Whose count the source bits are.
pub(super) fn counting(run: &Outcome<'_>) -> &'static str {
    match run.scenario.input.sources() {
        0 => "A URL gives no counts, so each peer counted what it drew.",
        _ if run.trace.fully_counted => "The source counted what each peer drew.",
        _ => "The source lost some counts; where a peer's own count is higher, that is shown.",
    }
}
