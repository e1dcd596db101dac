//! A live provider: how to ask it for keys, and how to read its reply. Nothing here does any I/O.

mod csv;
mod json;
mod record;
mod reply;
mod request;
mod secrets;
mod time;

use std::collections::HashMap;

pub use self::csv::Columns;
pub use self::json::{Pointer, Pointers};
pub use self::reply::{Answer, Format, NoValue, Quote, ReplyRules};
pub use self::request::{RateLimit, UrlTemplate};
pub use self::secrets::Secrets;

/// One `[[provider]]` entry of a cluster file.
#[derive(Clone, Debug)]
pub struct Provider {
    /// What messages and metrics call it.
    pub name: String,
    /// Where to ask.
    pub url: UrlTemplate,
    /// `Name: value` lines, in which `${NAME}` stands for an environment variable.
    pub headers: Vec<String>,
    /// The most keys in one request.
    pub batch: usize,
    /// The most requests that one peer has under way at once.
    pub concurrency: usize,
    /// The most requests that one peer makes in a time.
    pub rate: Option<RateLimit>,
    /// The provider's name for each key that it calls otherwise. An empty one means that it has none.
    pub names: HashMap<String, String>,
    /// How to read a reply.
    pub reply: ReplyRules,
}

impl Provider {
    /// What the provider calls `key`, if it offers it.
    pub fn name_of<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        Some(self.names.get(key).map_or(key, String::as_str)).filter(|name| !name.is_empty())
    }
}
