//! The page's timeline: a lane for each node, with its phases as spans and its moments as pins.

use std::fmt::{self, Write};

use super::markup::{Text, along, bullets};
use crate::{
    outcome::Outcome,
    scenario::{Action, Condition, Ending, History, Mark, Node},
};

/// A pin's CSS class, its symbol, and what the legend calls it.
type Pin = (&'static str, char, &'static str);

const DONE: Pin = ("good", '●', "has its output");
const CRASH: Pin = ("bad", '✖', "crashed or killed");
const FAILED: Pin = ("bad", '■', "failed");
const CONVICTS: Pin = ("lie", '◆', "convicts a liar");
const DROPS: Pin = ("lie", '◇', "drops a peer");
const GIVES_UP: Pin = ("warn", '▲', "gives up waiting");
const CLIMBS: Pin = ("warn", '↑', "climbs a rung");
const REPAIRED: Pin = ("good", '✚', "repaired from a verified peer");
const RESTART: Pin = ("warn", '▶', "restarted");

/// How many phase colours the style sheet has.
const COLOURS: u32 = 4;

fn pin(mark: &Mark) -> Option<(Pin, String)> {
    let pin = match mark {
        Mark::Convicted(conviction) => return Some((CONVICTS, conviction.to_string())),
        Mark::Dropped(peer, why) => return Some((DROPS, format!("drops peer {peer}: {why}"))),
        Mark::Rung(rung) => return Some((CLIMBS, format!("climbs to rung {rung}"))),
        Mark::Repaired(peer) => return Some((REPAIRED, format!("takes peer {peer}'s version"))),
        Mark::Ended(Ending::Failed(why)) => return Some((FAILED, why.clone())),
        Mark::Ended(Ending::Finished) => DONE,
        Mark::Ended(Ending::Crashed) | Mark::Suffered(Action::Kill) => CRASH,
        Mark::Suffered(Action::Restart) => RESTART,
        Mark::GaveUp => GIVES_UP,
        Mark::Phase(_) | Mark::Suffered(_) => return None,
    };
    Some((pin, pin.2.into()))
}

/// What a lane shows between two marks.
#[derive(Clone, Copy, Default)]
struct State {
    phase: Option<u32>,
    rung: u32,
    condition: Condition,
    ended: bool,
}

impl State {
    fn after(self, mark: &Mark) -> Self {
        match *mark {
            Mark::Phase(phase) => Self { phase: Some(phase), ..self },
            Mark::Rung(rung) => Self { rung, ..self },
            Mark::Ended(_) => Self { ended: true, ..self },
            Mark::Suffered(action) => {
                let condition = self.condition.after(action).unwrap_or(self.condition);
                Self { condition, ..if action == Action::Restart { Self::default() } else { self } }
            }
            _ => self,
        }
    }

    /// Its CSS class and its name, unless the lane is empty.
    fn look(self) -> Option<(String, String)> {
        Some(match self.phase {
            _ if self.ended || self.condition.killed => return None,
            _ if self.condition.paused => ("held".into(), "paused".into()),
            _ if self.condition.cut => ("held".into(), "cut off".into()),
            Some(phase) => {
                let rung =
                    if self.rung > 0 { format!("rung {}, ", self.rung) } else { String::new() };
                (format!("p{}", phase % COLOURS), format!("{rung}phase {phase}"))
            }
            None => ("up".into(), "running".into()),
        })
    }
}

/// Round times from 0 to `length`, at most eight of them.
fn ticks(length: f64) -> Vec<f64> {
    let unit = 10f64.powf((length / 7.0).log10().floor());
    let step = [1.0, 2.0, 5.0].map(|m| m * unit).into_iter().find(|step| length / step <= 7.0);
    let step = step.unwrap_or(10.0 * unit);
    (0..8).map(|count| f64::from(count) * step).take_while(|&time| time <= length).collect()
}

pub(super) fn write(out: &mut String, run: &Outcome<'_>) -> fmt::Result {
    let nodes = &run.trace.nodes;
    let marks = || nodes.values().flat_map(|history| &history.marks);
    let end = marks().map(|(time, _)| time.as_secs_f64()).fold(run.seconds, f64::max);
    // A margin keeps the last pins inside their lanes.
    let length = end.max(0.001) * 1.015;

    out.push_str("<section><h2>Timeline</h2><p>From the launch. Point at a mark to read it.</p>");
    out.push_str("<div class=chart><span></span><div class=axis>");
    for time in ticks(length) {
        let label = (time * 1e6).round() / 1e6;
        write!(out, "<i style=\"left:{}\">{label} s</i>", along(time, length))?;
    }
    writeln!(out, "</div><span></span><span></span>")?;
    for (&node, history) in nodes {
        if matches!(node, Node::Peer(_)) || !history.marks.is_empty() {
            write!(out, "<span>{node}</span><div class=track>")?;
            lane(out, history, end, length)?;
            let time = history.ending.as_ref().map(|(time, _)| time.as_secs_f64());
            let time = time.map_or(String::new(), |time| format!("{time:.2} s"));
            writeln!(out, "</div><span class=num><small>{time}</small></span><span></span>")?;
        }
    }

    out.push_str("</div><p class=legend><span><i class=\"swatch up\"></i> starting</span>");
    let last_phase = marks().filter_map(|(_, mark)| State::default().after(mark).phase).max();
    for phase in (0..COLOURS).filter(|&phase| Some(phase) <= last_phase) {
        let more = if Some(phase + COLOURS) <= last_phase { ", …" } else { "" };
        write!(out, "<span><i class=\"swatch p{phase}\"></i> phase {phase}{more}</span>")?;
    }
    if marks().any(|(_, mark)| matches!(mark, Mark::Suffered(Action::Pause | Action::Cut))) {
        out.push_str("<span><i class=\"swatch held\"></i> paused or cut off</span>");
    }
    let kinds = [DONE, CRASH, FAILED, CONVICTS, DROPS, GIVES_UP, CLIMBS, REPAIRED, RESTART];
    for kind @ (class, symbol, name) in kinds {
        if marks().filter_map(|(_, mark)| pin(mark)).any(|(used, _)| used == kind) {
            write!(out, "<span><i class={class}>{symbol}</i> {name}</span>")?;
        }
    }
    out.push_str("</p>");
    bullets(out, run.convictions().map(|(_, proof)| proof))?;
    writeln!(out, "</section>")
}

fn lane(out: &mut String, history: &History, end: f64, length: f64) -> fmt::Result {
    for time in ticks(length) {
        write!(out, "<i class=tick style=\"left:{}\"></i>", along(time, length))?;
    }
    let mut changes = vec![(0.0, State::default().look())];
    let mut state = State::default();
    for (time, mark) in &history.marks {
        state = state.after(mark);
        changes.push((time.as_secs_f64(), state.look()));
    }
    changes.dedup_by(|later, earlier| later.1 == earlier.1);
    changes.push((end, None));
    for ((from, look), (to, _)) in changes.iter().zip(&changes[1..]) {
        let Some((class, name)) = look else { continue };
        let has_room = (to - from) / length > 0.07 && class.starts_with('p');
        write!(
            out,
            "<i class=\"span {class}\" style=\"left:{};width:{}\" \
             title=\"{name}, {from:.3} s to {to:.3} s\">{}</i>",
            along(*from, length),
            along(to - from, length),
            if has_room { name } else { "" },
        )?;
    }
    for (time, mark) in &history.marks {
        let Some(((class, symbol, _), detail)) = pin(mark) else { continue };
        let time = time.as_secs_f64();
        write!(
            out,
            "<i class=\"pin {class}\" style=\"left:{}\" title=\"{time:.3} s: {}\">{symbol}</i>",
            along(time, length),
            Text(detail),
        )?;
    }
    Ok(())
}
