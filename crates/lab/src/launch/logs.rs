//! Passes the children's logs on, without repeating what k of them say alike.

use std::collections::{HashMap, HashSet};

use bucketline_console::output::printable;
use serde::{Deserialize, Serialize};
use tracing::{Level, debug, warn};

use crate::scenario::Node;

/// Warnings that differ only in their numbers: enough to see the pattern, and no storm.
const MOST_ALIKE: usize = 3;

/// One line of a child's stderr.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Line {
    level: String,
    message: String,
    span: Option<Span>,
}

/// What a line is about. In an oracle's round, that may be one source's download.
#[derive(Debug, Serialize, Deserialize)]
struct Span {
    name: String,
    id: Option<usize>,
}

impl std::fmt::Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:5} {}", self.level, printable(&self.message))
    }
}

impl Line {
    /// What is not JSON was written before logging began, or by a panic.
    pub(super) fn parse(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_else(|_| Self {
            level: String::new(),
            span: None,
            message: text.trim().trim_start_matches("error: ").into(),
        })
    }

    /// Adds the line to `reason`, if it may tell why the child is about to fail.
    pub(super) fn explain(&self, reason: &mut String) {
        /// A message and its context, but not a whole backtrace.
        const LONGEST: usize = 500;
        let boilerplate = ["For more information", "Usage:", "note: run with"];
        if self.level == Level::ERROR.as_str() {
            *reason = printable(&self.message);
        } else if self.level.is_empty()
            && reason.len() < LONGEST
            && !boilerplate.iter().any(|start| self.message.starts_with(start))
        {
            *reason = format!("{reason} {}", printable(&self.message)).trim().into();
        }
    }
}

/// The level that children should log at.
pub(super) fn child_level() -> &'static str {
    if tracing::enabled!(Level::DEBUG) { "debug" } else { "warn" }
}

/// The warnings shown so far, by their text without its numbers.
#[derive(Debug, Default)]
pub(super) struct Logs(HashMap<String, HashSet<String>>);

impl Logs {
    /// Shows a warning if it is news and `matters`. All else is for debugging.
    pub(super) fn pass_on(&mut self, node: Node, line: &Line, matters: bool) {
        let message = match &line.span {
            Some(Span { name, id: Some(id) }) => format!("{name} {id}: {}", line.message),
            _ => line.message.clone(),
        };
        let message = printable(&message);
        if matters && line.level == Level::WARN.as_str() && self.is_news(&message) {
            warn!("{node}: {message}");
        } else {
            debug!("{node}: {message}");
        }
    }

    fn is_news(&mut self, message: &str) -> bool {
        let shape = message.replace(|c: char| c.is_ascii_digit() || c == '.' || c == ',', "");
        let alike = self.0.entry(shape.split_whitespace().collect()).or_default();
        alike.len() < MOST_ALIKE && alike.insert(message.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_and_variations_are_held_back() {
        let mut logs = Logs::default();
        let said = ["lost 1", "lost 1", "lost 2", "lost 30", "lost 4, 5", "found 4"];
        assert_eq!(said.map(|text| logs.is_news(text)), [true, false, true, true, false, true]);
    }

    #[test]
    fn a_reason_comes_from_an_error_or_from_plain_lines() {
        let reason = |lines: &[&str]| {
            let mut reason = String::new();
            lines.iter().for_each(|line| Line::parse(line).explain(&mut reason));
            reason
        };
        let logged = [r#"{"level":"ERROR","message":"a\nb"}"#, r#"{"level":"WARN","message":"c"}"#];
        assert_eq!(reason(&logged), "a\\nb");
        assert_eq!(reason(&["error: bad flag", "", "For more information, try"]), "bad flag");
    }
}
