//! A run's result as one page, with no script and nothing to fetch.
//!
//! Text reaches the page only through `Text`, which escapes it. Should that ever be missed, the
//! page's own security policy still lets nothing run or load.

mod markup;
mod timeline;

use std::fmt::{self, Write};

use bucketline_console::units::{Unit, grouped, percent};

use self::markup::{Text, along, bullets};
use super::{Fate, Outcome, Row, table};
use crate::scenario::Input;

/// Up to this many peers, the traffic table has room for figures in its cells.
const MOST_WITH_FIGURES: usize = 10;

/// The whole page.
pub fn render(run: &Outcome<'_>) -> String {
    let mut page = String::new();
    let parts = [head, tiles, checks, source_bits, timeline::write, traffic, foot];
    parts.iter().try_for_each(|part| part(&mut page, run)).expect("a string takes any text");
    page
}

fn head(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    let title =
        Text(run.test_result.as_ref().map_or("Bucketline run", |test_result| &test_result.name));
    let input = match &run.scenario.input {
        Input::Random(_) => "random data".into(),
        Input::File(path) => path.display().to_string(),
        Input::Tables(_) => "an oracle's tables".into(),
        Input::Url(url) => public_part(url),
    };
    writeln!(
        out,
        "<!doctype html>\n<html lang=en>\n<meta charset=utf-8>\n\
         <meta http-equiv=Content-Security-Policy \
         content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=viewport content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{}</style>\n<h1>{title}</h1>\n<p>{}. Input: {}</p>",
        include_str!("style.css"),
        Text(table::setting(run)),
        Text(input),
    )?;
    if let Some(test_result) = &run.test_result {
        writeln!(out, "<p>{}</p>", Text(&test_result.description))?;
    }
    let tone = if run.ok { "good" } else { "bad" };
    writeln!(out, "<div class=\"verdict {tone}\">{}</div>", Text(table::verdict(run)))?;
    bullets(out, run.problems.iter().chain(&run.unfired_faults()))
}

/// A URL without its credentials or its query, which may hold a signature.
fn public_part(url: &str) -> String {
    let url = url.split(['?', '#']).next().unwrap_or_default();
    let (scheme, rest) = url.split_once("://").unwrap_or(("", url));
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

fn tiles(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    let total = run.nodes.iter().map(|row| row.query_bits).sum();
    let alone = run.bits.saturating_mul(run.peers as u64);
    let share = |bits| format!("{} of n", percent(bits, run.bits));
    let unit = Unit::of(run.bits);
    let explained = |bits, meaning| format!("{}: {meaning}", unit.show(bits));
    out.push_str("<div class=tiles>");
    for (name, figure, detail) in [
        ("Q", share(run.max_query_bits), explained(run.max_query_bits, table::MOST_MEANS)),
        ("Floor", share(run.floor_bits), explained(run.floor_bits, table::FLOOR_MEANS)),
        (
            "Drawn by all peers",
            unit.show(total),
            format!("{} if each drew all n", unit.show(alone)),
        ),
        ("Time", format!("{:.2} s", run.seconds), "to the last honest peer".into()),
    ] {
        write!(out, "<div class=tile>{name}<b>{figure}</b>{detail}</div>")?;
    }
    writeln!(out, "</div>")
}

fn checks(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    let Some(test_result) = &run.test_result else { return Ok(()) };
    out.push_str("<section><h2>Expectations</h2><table class=checks>");
    out.push_str("<tr><th>check<th>result<th>expected<th>found\n");
    for check in &test_result.checks {
        let (tone, word) = if check.met { ("good", "pass") } else { ("bad", "FAIL") };
        let (key, expected, found) = (check.key, Text(&check.expected), Text(&check.found));
        writeln!(out, "<tr><td>{key}<td class={tone}>{word}<td>{expected}<td>{found}")?;
    }
    writeln!(out, "</table></section>")
}

fn source_bits(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    // A restart can cost a peer more than n.
    let most = run.nodes.iter().map(|row| row.query_bits).fold(run.bits, u64::max);
    let at = |bits: u64| along(bits as f64, most as f64);
    let (floor, whole) = (at(run.floor_bits), at(run.bits));
    writeln!(out, "<section><h2>What each peer drew from the source</h2>")?;
    writeln!(out, "<p>{} Grey peers are faulty.</p>", table::counting(run))?;
    write!(out, "<div class=chart><span></span><div class=axis>")?;
    if run.floor_bits < run.bits - run.bits / 8 {
        write!(out, "<i class=floor style=\"left:{floor}\">floor</i>")?;
        write!(out, "<i class=end style=\"left:{whole}\">n</i>")?;
    } else {
        let name = if run.floor_bits == run.bits { "floor = n" } else { "floor" };
        write!(out, "<i class=\"floor end\" style=\"left:{floor}\">{name}</i>")?;
    }
    writeln!(out, "</div><span></span><span></span>")?;
    for row in &run.nodes {
        let tone = match row.fate {
            Fate::Exact => "good",
            Fate::Unfinished if !row.judged => "soft",
            _ => "bad",
        };
        writeln!(
            out,
            "<span>peer {}</span><div class=track title=\"{} bits in {} requests\">\
             <i class=\"bar{}\" style=\"width:{}\"></i><i class=floor style=\"left:{floor}\"></i>\
             </div><span class=num>{} <small class=share>{}</small></span>\
             <span><span class=\"fate {tone}\">{}</span> <small>{}</small></span>",
            row.id,
            grouped(row.query_bits),
            grouped(row.source_requests),
            if row.faulty { " faulty" } else { "" },
            at(row.query_bits),
            Unit::of(run.bits).show(row.query_bits),
            percent(row.query_bits, run.bits),
            row.fate,
            Text(table::remarks(run, row)),
        )?;
    }
    writeln!(out, "</div></section>")
}

fn traffic(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    let sent = |from: &Row, to: &Row| *to.bytes_received_from.get(from.id.index()).unwrap_or(&0);
    let most = *run.nodes.iter().flat_map(|row| &row.bytes_received_from).max().unwrap_or(&0);
    let show = |bytes: u64| Unit::of(run.bits).show(bytes.saturating_mul(8));
    let roomy = run.peers <= MOST_WITH_FIGURES;
    writeln!(
        out,
        "<section><h2>Who sent how much to whom</h2><p>Rows send and columns receive, as the \
         receiver counted. The strongest colour is {}.{}</p>\
         <table class=\"matrix{}\"><thead><tr><th>",
        show(most),
        if run.nodes.iter().all(|row| row.reported) { "" } else { " Hatched: no report." },
        if roomy { "" } else { " dense" },
    )?;
    for to in &run.nodes {
        write!(out, "<th>{}{}", if roomy { "to " } else { "" }, to.id)?;
    }
    writeln!(out, "<th class=sum>in all<tbody>")?;
    for from in &run.nodes {
        write!(out, "<tr><th>from {}", from.id)?;
        for to in &run.nodes {
            if to.id == from.id {
                out.push_str("<td>");
            } else if to.reported {
                let size = show(sent(from, to));
                let heat = 100.0 * sent(from, to) as f64 / most.max(1) as f64;
                let title = format!("{} to {}: {size}", from.id, to.id);
                let figure = if roomy { &size } else { "" };
                write!(
                    out,
                    "<td class=heat style=\"--heat:{heat:.0}\" title=\"{title}\">{figure}"
                )?;
            } else {
                out.push_str("<td class=unknown>");
            }
        }
        let total = run.nodes.iter().map(|to| sent(from, to)).sum();
        writeln!(out, "<td class=sum>{}", show(total))?;
    }
    writeln!(out, "</table></section>")
}

fn foot(out: &mut String, _: &Outcome<'_>) -> fmt::Result {
    writeln!(out, "<footer>Bucketline {}</footer>\n</html>", env!("CARGO_PKG_VERSION"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_without_its_secrets() {
        assert_eq!(public_part("https://me:pw@host/a/b?sig=x@y#z"), "https://host/a/b");
    }
}
