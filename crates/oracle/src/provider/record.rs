//! What the readers of both formats find in a reply.

/// One key's part of a reply, still as text.
#[derive(Clone, Debug)]
pub(super) struct Record {
    /// The provider's name for the key. `None` in a reply that is about one key and does not name it.
    pub(super) name: Option<String>,
    /// Empty if it is null or absent, as is the time.
    pub(super) value: String,
    pub(super) time: String,
}

/// Longer than any number or time. One time may stand for every record, so it must be short.
const MAX_FIELD_CHARS: usize = 100;
/// Each field costs some hundred bytes to hold, however few it takes to send.
const MAX_FIELDS: usize = 250_000;

/// A value or a time for a [`Record`]. One that is cut ends in a mark that no reader accepts.
pub(super) fn field(text: &str) -> String {
    match text.char_indices().nth(MAX_FIELD_CHARS) {
        Some((end, _)) => format!("{}… (cut short)", &text[..end]),
        None => text.into(),
    }
}

/// Refuses a reply with too many `delimiters`, before anything is made of its fields.
pub(super) fn check_size(text: &str, delimiters: &[u8]) -> Result<(), String> {
    match text.bytes().filter(|byte| delimiters.contains(byte)).nth(MAX_FIELDS) {
        Some(_) => Err(format!("its reply has more than {MAX_FIELDS} fields")),
        None => Ok(()),
    }
}
