//! What a download knows, whichever protocol it runs.

use std::{any::Any, collections::VecDeque, time::Duration};

use super::{io::Action, link::Link};
use crate::vocabulary::{Conviction, Params, Runs};

/// A download's state, apart from its store and its protocol.
pub(crate) struct State {
    pub(crate) params: Params,
    pub(crate) now: Duration,
    pub(crate) links: Vec<Link>,
    pub(crate) known: Runs,
    pub(crate) known_bits: u64,
    /// Known, but not yet announced to the protocol.
    pub(crate) fresh: Runs,
    /// Asked of the source, and not yet delivered.
    pub(crate) pending: Runs,
    pub(crate) pending_probes: usize,
    pub(crate) last_progress: Duration,
    pub(crate) gave_up: bool,
    pub(crate) failed: bool,
    pub(crate) actions: VecDeque<Action>,
    /// What one stage leaves for the next to carry on with. Its type belongs to a higher layer.
    pub(super) handover: Option<Box<dyn Any + Send>>,
    pub(super) convictions: Vec<Conviction>,
    pub(super) next_id: u64,
}

impl State {
    pub(crate) fn new(params: Params, known: Runs) -> Self {
        Self {
            params,
            now: Duration::ZERO,
            links: vec![Link::default(); params.settings.peers()],
            known_bits: known.count(),
            known,
            fresh: Runs::default(),
            pending: Runs::default(),
            pending_probes: 0,
            last_progress: Duration::ZERO,
            gave_up: false,
            failed: false,
            actions: VecDeque::new(),
            handover: None,
            convictions: Vec::new(),
            next_id: 0,
        }
    }
}
