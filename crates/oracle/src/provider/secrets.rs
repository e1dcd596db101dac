//! API keys: taken from variables, and kept out of every message.
//!
//! A provider may quote a key in its reply, whole or cut short. So any text that is to be shown
//! loses every run of characters that also occurs in a secret.

use super::request::percent_encode;
use crate::text::printable;

/// Shorter runs match ordinary words by chance, and give little of a key away.
const RUN_CHARS: usize = 8;
/// Room for a provider's reason, and still one line of a log.
const MAX_MESSAGE_CHARS: usize = 300;

/// The values of the variables that one provider's requests hold.
#[derive(Clone, Default)]
pub struct Secrets(Vec<Vec<char>>);

impl Secrets {
    /// `text` with each `${NAME}` replaced by its value from `lookup`, escaped if it is `for_url`.
    /// The error names a variable, and never a value.
    pub fn expand(
        &mut self,
        text: &str,
        for_url: bool,
        lookup: impl Fn(&str) -> Option<String>,
    ) -> Result<String, String> {
        let mut parts = text.split("${");
        let mut expanded = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let (name, rest) = part.split_once('}').ok_or("a ${ has no closing brace")?;
            let value = lookup(name).map(|value| value.trim().to_owned());
            let value = value
                .filter(|value| !value.is_empty())
                .ok_or_else(|| format!("the variable {} is not set", printable(name)))?;
            let escaped = percent_encode(&value);
            expanded += if for_url { &escaped } else { &value };
            expanded += rest;
            self.0.extend([value, escaped].map(|secret| secret.chars().collect()));
        }
        Ok(expanded)
    }

    /// The start of `text`, with no secret in it and nothing that could steer a terminal.
    pub fn redact(&self, text: &str) -> String {
        let chars: Vec<_> = text.chars().take(MAX_MESSAGE_CHARS + RUN_CHARS).collect();
        let mut hidden = vec![false; chars.len()];
        for secret in &self.0 {
            let length = secret.len().min(RUN_CHARS);
            for (at, run) in chars.windows(length).enumerate() {
                if secret.windows(length).any(|part| part == run) {
                    hidden[at..at + length].fill(true);
                }
            }
        }
        let mut shown = String::new();
        for (at, &c) in chars.iter().enumerate().take(MAX_MESSAGE_CHARS) {
            match hidden[at] {
                false => shown.push(c),
                true if at > 0 && hidden[at - 1] => {}
                true => shown += "[hidden]",
            }
        }
        printable(&shown) + if chars.len() > MAX_MESSAGE_CHARS { "…" } else { "" }
    }
}

impl std::fmt::Debug for Secrets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}
