//! What two ends of a channel must agree on, and how they are compared.
//!
//! Wire version 1 knows only *required* terms. Version 2 adds *optional* ones, which count when both
//! ends have them, and *notes*, which only inform. On the wire, a mark before the name tells them
//! apart. Both ends apply the same rule to the same two lists, so they reach the same verdict.

use std::sync::Arc;

use bucketline_protocol::PeerId;

use super::wire::Pairs;

const OPTIONAL: char = '?';
const NOTE: char = '#';

/// How much of a peer's text is repeated in a warning.
const MAX_QUOTED_CHARS: usize = 120;
/// Differences named in one warning.
const MAX_DIFFERENCES: usize = 3;

/// The terms on which a channel is opened. Each has a name that reads well in a warning, such as
/// "the length", and a value.
#[derive(Clone, Debug, Default)]
pub struct Terms {
    pairs: Pairs,
    /// A term that, when both ends agree on it, makes another not count.
    overrides: Vec<(String, &'static str)>,
    advice: Vec<(&'static str, &'static str)>,
}

impl<K: Into<String>, V: Into<String>, const N: usize> From<[(K, V); N]> for Terms {
    fn from(required: [(K, V); N]) -> Self {
        required.into_iter().fold(Self::default(), |terms, (what, it)| terms.required(what, it))
    }
}

impl Terms {
    /// Adds a term that every peer must have, with this value.
    #[must_use]
    pub fn required(mut self, what: impl Into<String>, value: impl Into<String>) -> Self {
        self.pairs.push((what.into(), value.into()));
        self
    }

    /// Adds a term that is compared only with peers that have it too. If they agree, the terms
    /// that it `overrides` may differ.
    #[must_use]
    pub fn optional(
        mut self,
        what: &str,
        value: impl Into<String>,
        overrides: &[&'static str],
    ) -> Self {
        let what = format!("{OPTIONAL}{what}");
        self.overrides.extend(overrides.iter().map(|&other| (what.clone(), other)));
        self.required(what, value)
    }

    /// Adds something for the other end to read in its [`Opening`]. It is never compared.
    #[must_use]
    pub fn note(self, what: &str, value: impl Into<String>) -> Self {
        self.required(format!("{NOTE}{what}"), value)
    }

    /// Adds another way to agree on the term `instead_of`: either one being equal is enough.
    #[must_use]
    pub fn alternative(mut self, what: &str, value: &str, instead_of: &'static str) -> Self {
        self.overrides.push((format!("{NOTE}{what}"), instead_of));
        self.note(what, value)
    }

    /// Says what a user can do if the term `what` differs.
    #[must_use]
    pub fn advise(mut self, what: &'static str, advice: &'static str) -> Self {
        self.advice.push((what, advice));
        self
    }

    /// The value of the term or note `what`.
    pub fn get(&self, what: &str) -> Option<&str> {
        unmarked_value(&self.pairs, what)
    }

    /// What is sent on a link of this wire version.
    pub(super) fn on_wire(&self, version: u16) -> Pairs {
        let is_known = |what: &str| version >= 2 || unmarked(what) == what;
        self.pairs.iter().filter(|(what, _)| is_known(what)).cloned().collect()
    }

    /// How a peer's terms differ, in words that are safe to print.
    pub(super) fn difference(&self, theirs: &Pairs) -> Option<String> {
        let is_overridden = |what: &str| {
            let mut overriding = self.overrides.iter().filter(|(_, other)| *other == what);
            overriding.any(|(stronger, _)| value(theirs, stronger) == value(&self.pairs, stronger))
        };
        let mut seen = Vec::new();
        let mut differences = Vec::new();
        for (marked, _) in self.pairs.iter().chain(theirs) {
            let (here, there) = (value(&self.pairs, marked), value(theirs, marked));
            let counts = match marked.chars().next() {
                Some(NOTE) => false,
                Some(OPTIONAL) => here.is_some() && there.is_some(),
                _ => true,
            };
            let what = unmarked(marked);
            if counts && here != there && !is_overridden(what) && !seen.contains(&what) {
                seen.push(what);
                differences.push(self.describe(what, here, there));
            }
        }
        differences.truncate(MAX_DIFFERENCES);
        (!differences.is_empty()).then(|| differences.join("; "))
    }

    fn describe(&self, what: &str, here: Option<&str>, there: Option<&str>) -> String {
        let short = |text: &str| text.chars().take(MAX_QUOTED_CHARS).collect::<String>();
        let quote = |it: Option<&str>| it.map_or("unset".into(), |it| format!("{:?}", short(it)));
        let advice = self.advice.iter().find(|(other, _)| *other == what);
        let advice = advice.map(|(_, advice)| format!(" ({advice})")).unwrap_or_default();
        let what = short(what).escape_debug().to_string().replace("\\'", "'");
        format!("{what} is {} there and {} here{advice}", quote(there), quote(here))
    }
}

/// A channel as another peer has opened it. All of it is that peer's word. Cheap to clone.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Opening {
    /// Who opened it.
    pub peer: PeerId,
    /// Its name.
    pub name: Arc<str>,
    /// The wire version of the link to that peer.
    pub wire_version: u16,
    pub(super) number: u64,
    pub(super) terms: Arc<Pairs>,
}

impl Opening {
    /// The value that the peer gave the term or note `what`.
    pub fn get(&self, what: &str) -> Option<&str> {
        unmarked_value(&self.terms, what)
    }
}

fn unmarked(what: &str) -> &str {
    what.strip_prefix([OPTIONAL, NOTE]).unwrap_or(what)
}

fn value<'a>(pairs: &'a Pairs, marked: &str) -> Option<&'a str> {
    pairs.iter().find(|(other, _)| other == marked).map(|(_, value)| value.as_str())
}

/// Prefers the kinds that were compared, so that a note cannot pose as a term.
fn unmarked_value<'a>(pairs: &'a Pairs, what: &str) -> Option<&'a str> {
    let marked = |mark| value(pairs, &format!("{mark}{what}"));
    value(pairs, what).or_else(|| marked(OPTIONAL)).or_else(|| marked(NOTE))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn terms(version: &str, digest: Option<&str>) -> Terms {
        let terms = Terms::from([("version", version)]).note("mood", version);
        digest.into_iter().fold(terms, |terms, it| terms.optional("digest", it, &["version"]))
    }

    fn agree(one: &Terms, other: &Terms, wire_version: u16) -> bool {
        let verdict = one.difference(&other.on_wire(wire_version)).is_none();
        assert_eq!(other.difference(&one.on_wire(wire_version)).is_none(), verdict);
        verdict
    }

    #[test]
    fn an_optional_term_decides_only_between_ends_that_both_have_it() {
        for (one, other, on_version_2, on_version_1) in [
            (terms("a", Some("x")), terms("b", Some("x")), true, false),
            (terms("a", Some("x")), terms("a", Some("y")), false, true),
            (terms("a", Some("x")), terms("a", None), true, true),
            (terms("a", Some("x")), terms("b", None), false, false),
        ] {
            assert_eq!(agree(&one, &other, 2), on_version_2, "{one:?} and {other:?}");
            assert_eq!(agree(&one, &other, 1), on_version_1, "{one:?} and {other:?}");
        }
    }

    #[test]
    fn either_a_term_or_its_alternative_must_be_equal() {
        let terms = |one, other| Terms::from([("tag", one)]).alternative("weak tag", other, "tag");
        assert!(agree(&terms("a", "x"), &terms("a", "y"), 2));
        assert!(agree(&terms("a", "x"), &terms("b", "x"), 2));
        assert!(!agree(&terms("a", "x"), &terms("b", "y"), 2));
    }

    #[test]
    fn version_1_is_sent_only_required_terms() {
        assert_eq!(terms("a", Some("x")).on_wire(1), [("version".into(), "a".into())]);
    }

    #[test]
    fn a_difference_comes_with_its_advice() {
        let ours = terms("a", Some("x")).advise("digest", "check it");
        let how = ours.difference(&terms("a", Some("y")).on_wire(2)).unwrap();
        assert_eq!(how, r#"digest is "y" there and "x" here (check it)"#);
    }
}
