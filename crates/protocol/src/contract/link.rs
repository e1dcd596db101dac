//! What a download knows about each other peer.

use crate::vocabulary::Status;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reach {
    #[default]
    Untried,
    Unreachable,
    Up,
    Lost,
    /// For good.
    Dropped,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Link {
    pub(crate) reach: Reach,
    /// Counts connections.
    pub(crate) session: u64,
    /// The furthest that the peer has said it is, on this connection or else on the last.
    pub(crate) status: Option<Status>,
    pub(crate) convicted: bool,
}

impl Link {
    pub(crate) fn is_up(&self) -> bool {
        self.reach == Reach::Up
    }

    /// Whether protocol messages would be heard.
    pub(crate) fn is_joined(&self) -> bool {
        self.is_up() && self.status >= Some(Status::Working)
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.status == Some(Status::Complete)
    }

    /// Whether the peer has told its status, or is not going to.
    pub(crate) fn is_resolved(&self) -> bool {
        self.reach != Reach::Untried && (!self.is_up() || self.status.is_some())
    }
}
