//! Finds the records of a JSON reply. Numbers stay text, so none passes through a float.

use std::collections::{HashMap, HashSet};
use std::{fmt, str::FromStr};

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::record::{Record, check_size, field};
use crate::rows::trim;

/// Stands for every member of an object whose members are named after the keys.
const EACH_KEY: &str = "{key}";
/// Stands for every element of an array, or every member of an object.
const EACH: &str = "*";

/// A JSON Pointer (RFC 6901), one of whose steps may be `{key}` or `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pointer {
    text: String,
    before: Vec<String>,
    /// The wildcard, and the steps after it.
    wildcard: Option<(&'static str, Vec<String>)>,
}

impl FromStr for Pointer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.is_empty() && !text.starts_with('/') {
            return Err("write the path from the reply's root, such as /data/*/price".into());
        }
        let mut pointer = Self { text: text.into(), before: Vec::new(), wildcard: None };
        for step in text.split('/').skip(1) {
            let wildcard = [EACH_KEY, EACH].into_iter().find(|wildcard| *wildcard == step);
            let step = step.replace("~1", "/").replace("~0", "~");
            match (wildcard, &mut pointer.wildcard) {
                (Some(_), Some(_)) => return Err("a path may have one {key} or *".into()),
                (Some(wildcard), None) => pointer.wildcard = Some((wildcard, Vec::new())),
                (None, Some((_, after))) => after.push(step),
                (None, None) => pointer.before.push(step),
            }
        }
        Ok(pointer)
    }
}

impl Pointer {
    fn wildcard(&self) -> Option<&'static str> {
        self.wildcard.as_ref().map(|(wildcard, _)| *wildcard)
    }

    /// Of the texts that it selected, the one that goes with the element `label`.
    fn pick<'a>(&self, texts: &'a HashMap<String, String>, label: &str) -> &'a str {
        texts.get(if self.wildcard.is_some() { label } else { "" }).map_or("", String::as_str)
    }

    /// The text at each place that it leads to, with what the wildcard stands for there. `None` if
    /// the reply ends before the wildcard.
    fn select(&self, root: &RawValue) -> Option<Vec<(String, String)>> {
        let start = descend(root, &self.before)?;
        let Some((_, after)) = &self.wildcard else {
            return Some(vec![(String::new(), text_of(start))]);
        };
        let leaf = |child| descend(child, after).map(text_of).unwrap_or_default();
        Some(children(start)?.into_iter().map(|(label, child)| (label, leaf(child))).collect())
    }
}

/// Where a JSON reply has its parts. A wildcard stands for the same element in each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pointers {
    key: Option<Pointer>,
    value: Pointer,
    time: Option<Pointer>,
    error: Option<Pointer>,
}

impl Pointers {
    /// Checks that the pointers tell each value's key, in replies to batches of `batch` keys.
    pub fn new(
        key: Option<Pointer>,
        value: Pointer,
        time: Option<Pointer>,
        error: Option<Pointer>,
        batch: usize,
    ) -> Result<Self, &'static str> {
        let fits = |other: &Pointer| other.wildcard().is_none_or(|it| Some(it) == value.wildcard());
        match (value.wildcard(), key.as_ref().map(Pointer::wildcard)) {
            (None, _) if batch > 1 => Err(
                "`value` needs a {key} or a * to tell the keys of a batch apart; or set `batch = 1`",
            ),
            (Some(EACH), None | Some(None | Some(EACH_KEY))) => {
                Err("with a * in `value`, `key` must lead to each name, such as /data/*/symbol")
            }
            (Some(EACH_KEY), Some(_)) => Err("with {key} in `value`, leave `key` out"),
            _ if !key.iter().chain(&time).all(fits) => {
                Err("`key` and `time` may have only the wildcard that `value` has")
            }
            _ => Ok(Self { key, value, time, error }),
        }
    }

    pub(super) fn records(&self, text: &str, asked: &HashSet<&str>) -> Result<Vec<Record>, String> {
        check_size(text, b",")?;
        let root: &RawValue = serde_json::from_str(text)
            .map_err(|error| format!("its reply is not JSON ({error}): {}", text.trim()))?;
        let select = |pointer: &Option<Pointer>| -> HashMap<_, _> {
            pointer.iter().filter_map(|pointer| pointer.select(root)).flatten().collect()
        };
        if let Some(error) = select(&self.error).into_values().filter(|it| is_error(it)).min() {
            return Err(format!("it reported an error: {error}"));
        }
        let unexpected =
            || format!("its reply has nothing at {}: {}", self.value.text, text.trim());
        let values = self.value.select(root).ok_or_else(unexpected)?;
        let (names, times) = (select(&self.key), select(&self.time));
        let is_empty = values.is_empty();
        let record = |(label, value): (String, String)| {
            let name = match (&self.key, &self.value.wildcard) {
                (Some(key), _) => Some(trim(key.pick(&names, &label))),
                (None, Some(_)) => Some(trim(&label)),
                (None, None) => None,
            };
            let time = self.time.as_ref().map_or("", |time| time.pick(&times, &label));
            name.is_none_or(|name| asked.contains(name)).then(|| Record {
                name: name.map(String::from),
                value: field(&value),
                time: field(time),
            })
        };
        let records: Vec<_> = values.into_iter().filter_map(record).collect();
        // With the keys at the root, only their absence tells `{"error": "…"}` from a list of values.
        if self.value.before.is_empty() && !is_empty && records.is_empty() {
            return Err(unexpected());
        }
        Ok(records)
    }
}

fn is_error(text: &str) -> bool {
    let compact: String = text.split_whitespace().collect();
    !matches!(compact.as_str(), "" | "0" | "false" | "[]" | "{}")
}

/// A string's content, nothing for null, and anything else as it is written.
fn text_of(value: &RawValue) -> String {
    let string = serde_json::from_str::<Option<String>>(value.get());
    string.map_or_else(|_| value.get().into(), Option::unwrap_or_default)
}

/// A step that two members answer to leads nowhere.
fn descend<'a>(from: &'a RawValue, steps: &[String]) -> Option<&'a RawValue> {
    steps.iter().try_fold(from, |value, step| {
        let mut matches = children(value)?.into_iter().filter(|(label, _)| label == step);
        matches.next().filter(|_| matches.next().is_none()).map(|(_, child)| child)
    })
}

/// An object's members by name, repeats included, or an array's elements by index.
fn children(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    if let Ok(elements) = serde_json::from_str::<Vec<&RawValue>>(value.get()) {
        return Some((0..).map(|index: usize| index.to_string()).zip(elements).collect());
    }
    serde_json::Deserializer::from_str(value.get()).deserialize_map(Members).ok()
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
