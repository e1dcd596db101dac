//! Edits to the text of a cluster file, which keep its comments, its flags and its layout.

use anyhow::Context;
use bucketline_net::PublicKey;
use bucketline_node::cluster::{Member, Role};
use toml_edit::{DocumentMut, InlineTable, Item, RawString, TableLike, Value};

pub(super) struct Document {
    toml: DocumentMut,
    has_crlf: bool,
}

impl Document {
    pub(super) fn parse(text: &str) -> anyhow::Result<Self> {
        let plain = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        Ok(Self { toml: plain.parse()?, has_crlf: text.contains("\r\n") })
    }

    pub(super) fn text(&self) -> String {
        let text = self.toml.to_string();
        if self.has_crlf { text.replace('\n', "\r\n") } else { text }
    }

    /// Sets a key that is outside every table.
    pub(super) fn set(&mut self, key: &str, value: impl Into<Value>) {
        set(self.toml.as_table_mut(), key, value.into());
    }

    pub(super) fn set_in(
        &mut self,
        member: &Member,
        key: &str,
        value: impl Into<Value>,
    ) -> anyhow::Result<()> {
        let index = self.index_of(member)?;
        set(self.entries(member.role()).swap_remove(index), key, value.into());
        Ok(())
    }

    pub(super) fn add_peer(&mut self, pairs: Vec<(&str, Value)>) {
        let entry = InlineTable::from_iter(pairs);
        match &mut self.toml["peer"] {
            Item::Value(Value::Array(peers)) => peers.push(entry),
            Item::ArrayOfTables(peers) => peers.push(entry.into_table()),
            single => {
                let first = std::mem::take(single).into_table().unwrap_or_default();
                *single = Item::ArrayOfTables([first, entry.into_table()].into_iter().collect());
            }
        }
    }

    /// Removes the entry of `peer`. The comments above it may be about anything, and stay.
    pub(super) fn remove_peer(&mut self, peer: &Member) -> anyhow::Result<()> {
        let index = self.index_of(peer)?;
        let text =
            |raw: Option<&RawString>| raw.and_then(RawString::as_str).unwrap_or("\n").to_owned();
        let Item::ArrayOfTables(peers) = &mut self.toml["peer"] else {
            self.toml["peer"].as_array_mut().map(|peers| peers.remove(index));
            return Ok(());
        };
        let above = text(peers.get(index).and_then(|entry| entry.decor().prefix()));
        let kept = if above.contains('#') { above } else { String::new() };
        peers.remove(index);
        match peers.get_mut(index) {
            Some(next) => {
                let prefix = kept + &text(next.decor().prefix());
                next.decor_mut().set_prefix(prefix);
            }
            None => self.toml.set_trailing(kept + &text(Some(self.toml.trailing()))),
        }
        Ok(())
    }

    fn index_of(&mut self, member: &Member) -> anyhow::Result<usize> {
        let key =
            |entry: &dyn TableLike| entry.get("public-key")?.as_str()?.parse::<PublicKey>().ok();
        let entries = self.entries(member.role());
        let index = entries.iter().position(|entry| key(*entry) == Some(member.public_key()));
        index.with_context(|| format!("cannot find the entry of {member}; edit the file by hand"))
    }

    fn entries(&mut self, role: Role) -> Vec<&mut dyn TableLike> {
        match self.toml.get_mut(&role.to_string()) {
            Some(Item::ArrayOfTables(tables)) => tables.iter_mut().map(|it| it as _).collect(),
            Some(Item::Value(Value::Array(values))) => {
                values.iter_mut().filter_map(|it| Some(it.as_inline_table_mut()? as _)).collect()
            }
            single => single.and_then(Item::as_table_like_mut).into_iter().collect(),
        }
    }
}

/// Keeps the comment after the old value.
fn set(table: &mut dyn TableLike, key: &str, mut value: Value) {
    match table.get_mut(key).and_then(Item::as_value_mut) {
        Some(old) => {
            *value.decor_mut() = old.decor().clone();
            *old = value;
        }
        None => _ = table.insert(key, Item::Value(value)),
    }
}
