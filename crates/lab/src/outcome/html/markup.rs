//! The pieces that every part of the page is made of.

use std::fmt::{self, Display, Write};

/// Text that stays text, in an element or in a quoted attribute.
pub(super) struct Text<T>(pub(super) T);

impl<T: Display> Display for Text<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => f.write_char(c),
        })
    }
}

/// `part` of `whole` as a CSS length.
pub(super) fn along(part: f64, whole: f64) -> String {
    format!("{:.2}%", if whole > 0.0 { (100.0 * part / whole).clamp(0.0, 100.0) } else { 0.0 })
}

pub(super) fn bullets(out: &mut String, items: impl Iterator<Item: Display>) -> fmt::Result {
    let items: String = items.map(|item| format!("<li>{}</li>", Text(item))).collect();
    if items.is_empty() { Ok(()) } else { writeln!(out, "<ul>{items}</ul>") }
}
