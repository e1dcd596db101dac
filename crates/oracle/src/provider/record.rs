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
