//! A round's result for the terminal.

use bucketline_console::{
    output::{list, printable},
    table::{
        Align::{Left, Right},
        TextTable,
    },
    units::{Unit, grouped, percent},
};

use super::judge::{OracleOutcome, SourceRow};
use crate::{
    outcome::{
        Fate, Outcome, name_peers,
        table::{comparison, counting, remarks, with_test_result},
    },
    scenario::Verdict,
};

/// The whole result.
pub fn render(round: &OracleOutcome<'_>) -> String {
    let run = &round.run;
    let Outcome { protocol, peers: count, faults, liars, .. } = run;
    let setting = format!(
        "{protocol}, peers {count}, faults {faults}, liars {liars}, sources {}, bad sources {}, \
         keys {}",
        round.sources.len(),
        round.bad_sources,
        grouped(round.keys as u64),
    );
    let failures = round.sources.iter().filter_map(|source| {
        Some(format!("source {} failed: {}", source.id, source.error.as_ref()?))
    });
    let notes = failures
        .chain(run.convictions().map(|(_, proof)| proof))
        .chain(round.published.set_aside.iter().cloned())
        .chain(run.unfired_faults())
        .chain([verdict(round), counting(run).into()]);
    let notes: Vec<_> = notes.map(|note| printable(&note)).collect();
    let parts = [setting, sources(round).to_string(), peers(run), notes.join("\n")];
    with_test_result(run, parts.into())
}

fn sources(round: &OracleOutcome<'_>) -> TextTable {
    let mut table = TextTable::new([
        ("source", Right),
        ("table", Left),
        ("fault", Left),
        ("most drawn", Right),
        ("fate", Left),
    ]);
    for row in &round.sources {
        let bits = Unit::of(round.run.bits).show(row.max_query_bits);
        table.row([row.id.to_string(), row.name.clone(), list(&row.faults), bits, fate(row)]);
    }
    table
}

/// Names the peers only where the honest ones differ.
fn fate(source: &SourceRow) -> String {
    let mut fates = vec![
        ("delivered", &source.delivered),
        ("failed", &source.failed),
        ("missed the deadline", &source.timed_out),
        ("not waited for", &source.not_waited_for),
    ];
    fates.retain(|(_, peers)| !peers.is_empty());
    if let [(fate, _)] = fates[..] {
        return fate.into();
    }
    let fates = fates.iter().map(|(fate, peers)| format!("{fate} ({})", name_peers(peers)));
    list(fates)
}

fn peers(run: &Outcome<'_>) -> String {
    let mut table = TextTable::new([
        ("peer", Right),
        ("report", Left),
        ("from sources", Right),
        ("of naive", Right),
        ("time", Right),
        ("", Left),
    ]);
    for row in &run.nodes {
        let report = match row.fate {
            Fate::Exact => "in range".into(),
            Fate::Wrong if row.lies() => "false".into(),
            fate => fate.to_string(),
        };
        table.row([
            row.id.to_string(),
            report,
            Unit::of(run.bits).show(row.query_bits),
            percent(row.query_bits, run.bits),
            row.seconds.map_or("-".into(), |seconds| format!("{seconds:.2} s")),
            remarks(run, row),
        ]);
    }
    let costs = [run.max_query_bits, run.floor_bits, run.bits];
    let alone = ("naive", "every table that was served, which each peer would draw alone");
    format!("{table}\n\n{}", comparison(costs, alone))
}

fn verdict(round: &OracleOutcome<'_>) -> String {
    let (published, seconds) = (&round.published, round.run.seconds);
    match round.run.outcome {
        Verdict::Exact => format!(
            "{} of {} keys are published from {} reports, all in the honest range, after \
             {seconds:.2} s.",
            grouped(published.values as u64),
            grouped(round.keys as u64),
            published.signers.len(),
        ),
        Verdict::Wrong => "WRONG: values lie outside the honest range. Nothing is written.".into(),
        Verdict::Failed => format!("FAILED: nothing is written, after {seconds:.2} s."),
    }
}
