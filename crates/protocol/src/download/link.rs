//! What a download knows about each other peer.

use crate::message::Status;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Reach {
    #[default]
    Untried,
    Unreachable,
    Up,
    Lost,
    /// For good.
    Dropped,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Link {
    pub(super) reach: Reach,
    /// Counts connections.
    pub(super) session: u64,
    /// The furthest that the peer has said it is, on this connection or else on the last.
    pub(super) status: Option<Status>,
    pub(super) convicted: bool,
}

impl Link {
    pub(super) fn is_up(&self) -> bool {
        self.reach == Reach::Up
    }

    /// Whether protocol messages would be heard.
    pub(super) fn is_joined(&self) -> bool {
        self.is_up() && self.status >= Some(Status::Working)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.status == Some(Status::Complete)
    }

    /// Whether the peer has told its status, or is not going to.
    pub(super) fn is_resolved(&self) -> bool {
        self.reach != Reach::Untried && (!self.is_up() || self.status.is_some())
    }
}
