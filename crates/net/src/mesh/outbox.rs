//! What waits to be written to one link.
//!
//! Ready messages form one queue, which also carries `Open` and `Close`, so a session's frames lie
//! between the two. Bulk items are taken only when that queue is empty, and only from sessions that
//! have not ended. Users' code (a bulk item's methods and its drop) never runs under the lock.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{fmt, io, mem};

use bytes::Bytes;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::error::{LinkError, MAX_QUEUED_BYTES};
use super::lock::lock;
use super::status::Meter;
use super::terms::Opening;
use super::wire::Message;

/// What a queue entry costs besides its contents.
const ENTRY_BYTES: usize = 96;

/// Data that is read only when a link can take it.
///
/// An item may be dropped while the mesh is locked, so it must not own a channel.
pub trait Bulk: Send {
    /// Appends the next frame to `buffer` and returns `true`, or returns `false` if there are no
    /// more. It must leave the bytes already in `buffer` alone, and should not block for long.
    /// An error resets the link, so that no session has a silent gap.
    fn next_frame(&mut self, buffer: &mut Vec<u8>) -> io::Result<bool>;
}

/// Sends to one peer for one session of a channel. It never blocks; once the session is over, it
/// discards what it is given. Cheap to clone.
#[derive(Clone)]
pub struct Sender(pub(super) Arc<Session>);

impl Sender {
    /// Queues a short frame. Short frames keep their order and overtake bulk data.
    pub fn send(&self, frame: impl Into<Bytes>) {
        let (session, payload) = (&self.0, frame.into());
        let cost = ENTRY_BYTES + payload.len();
        let mut queues = lock(&session.outbox.queues);
        if self.is_up() && session.outbox.admit(&mut queues, cost) {
            session.short.queued.fetch_add(1, SeqCst);
            let message = Message::Data { number: session.theirs.number, payload };
            queues.ready.push_back((message, Some(self.clone()), cost));
        }
    }

    /// Queues bulk data behind this session's earlier items.
    pub fn send_bulk(&self, item: Box<dyn Bulk>) {
        let session = &self.0;
        let mut guard = lock(&session.outbox.queues);
        let queues = &mut *guard;
        if self.is_up() && session.outbox.admit(queues, cost_of(&*item)) {
            session.bulk.queued.fetch_add(1, SeqCst);
            let items = queues.bulk.entry(session.key()).or_insert_with(|| {
                queues.turns.push_back(self.clone());
                VecDeque::new()
            });
            items.push_back(item);
        }
    }

    /// The channel as the other end opened it.
    pub fn opening(&self) -> &Opening {
        &self.0.theirs
    }

    /// Whether the session still lasts.
    pub fn is_up(&self) -> bool {
        !self.0.ended.load(SeqCst)
    }

    /// Waits until what has been queued by now is written, or the session is over.
    pub(super) fn flush(self) -> impl Future<Output = ()> {
        let (short, bulk) = (self.0.short.queued.load(SeqCst), self.0.bulk.queued.load(SeqCst));
        async move {
            loop {
                let progress = self.0.progress.notified();
                let written = self.0.short.written.load(SeqCst) >= short
                    && self.0.bulk.written.load(SeqCst) >= bulk;
                if written || !self.is_up() || self.0.outbox.broken.is_cancelled() {
                    return;
                }
                self.0.outbox.broken.run_until_cancelled(progress).await;
            }
        }
    }

    /// Ends the session. Its short frames still go out; its bulk items are dropped.
    pub(super) fn end(&self) {
        let mut queues = lock(&self.0.outbox.queues);
        self.0.ended.store(true, SeqCst);
        let items = queues.bulk.remove(&self.0.key()).unwrap_or_default();
        queues.turns.retain(|other| !Arc::ptr_eq(&other.0, &self.0));
        queues.bytes -= items.iter().map(|item| cost_of(&**item)).sum::<usize>();
        drop(queues);
        self.0.progress.notify_waiters();
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("up", &self.is_up()).finish_non_exhaustive()
    }
}

fn cost_of(item: &dyn Bulk) -> usize {
    ENTRY_BYTES + size_of_val(item)
}

/// One opening of a channel here, paired with one opening there, on one link.
pub(super) struct Session {
    outbox: Arc<Outbox>,
    pub(super) theirs: Opening,
    pub(super) meter: Arc<Meter>,
    pub(super) short: Tally,
    pub(super) bulk: Tally,
    pub(super) progress: Notify,
    /// Set under the outbox's lock, so nothing is queued behind the session's `Close`.
    ended: AtomicBool,
}

impl Session {
    fn key(self: &Arc<Self>) -> usize {
        Arc::as_ptr(self).addr()
    }
}

/// Counts of queue entries.
#[derive(Default)]
pub(super) struct Tally {
    queued: AtomicU64,
    pub(super) written: AtomicU64,
}

/// The next thing to write.
pub(super) enum Work {
    Ready(Message, Option<Sender>),
    /// To be handed back through [`Outbox::end_turn`].
    Bulk(Sender, Box<dyn Bulk>),
}

#[derive(Default)]
pub(super) struct Outbox {
    queues: Mutex<Queues>,
    pub(super) filled: Notify,
    failure: Mutex<Option<LinkError>>,
    failed: CancellationToken,
    /// Nothing more can be written, though frames may remain to be read.
    pub(super) broken: CancellationToken,
}

#[derive(Default)]
struct Queues {
    ready: VecDeque<(Message, Option<Sender>, usize)>,
    /// By session. Each session here is in `turns`, or is having its turn.
    bulk: HashMap<usize, VecDeque<Box<dyn Bulk>>>,
    turns: VecDeque<Sender>,
    bytes: usize,
}

impl Outbox {
    pub(super) fn begin_session(self: &Arc<Self>, theirs: Opening, meter: Arc<Meter>) -> Sender {
        Sender(Arc::new(Session {
            outbox: self.clone(),
            theirs,
            meter,
            short: Tally::default(),
            bulk: Tally::default(),
            progress: Notify::new(),
            ended: AtomicBool::new(false),
        }))
    }

    /// Queues a message of the link's own.
    pub(super) fn announce(&self, message: Message) {
        let cost = ENTRY_BYTES + message.to_vec().len();
        let mut queues = lock(&self.queues);
        if self.admit(&mut queues, cost) {
            queues.ready.push_back((message, None, cost));
        }
    }

    fn admit(&self, queues: &mut Queues, cost: usize) -> bool {
        if queues.bytes + cost > MAX_QUEUED_BYTES {
            self.fail(LinkError::Backlog);
        }
        // After one refusal nothing may follow, or the peer would see a gap.
        if self.failed.is_cancelled() || self.broken.is_cancelled() {
            return false;
        }
        queues.bytes += cost;
        self.filled.notify_one();
        true
    }

    pub(super) fn take(&self, bulk_too: bool) -> Option<Work> {
        let mut queues = lock(&self.queues);
        if let Some((message, sender, cost)) = queues.ready.pop_front() {
            queues.bytes -= cost;
            return Some(Work::Ready(message, sender));
        }
        let sender = queues.turns.pop_front_if(|_| bulk_too)?;
        let item = queues.bulk.get_mut(&sender.0.key()).and_then(VecDeque::pop_front);
        let item = item.expect("a session waits for a turn only with an item");
        queues.bytes -= cost_of(&*item);
        Some(Work::Bulk(sender, item))
    }

    /// Sends a session to the back of the line, with its item unless that is finished.
    pub(super) fn end_turn(&self, sender: &Sender, unfinished: Option<Box<dyn Bulk>>) {
        let mut guard = lock(&self.queues);
        let queues = &mut *guard;
        let Some(items) = queues.bulk.get_mut(&sender.0.key()) else { return };
        if let Some(item) = unfinished {
            queues.bytes += cost_of(&*item);
            items.push_front(item);
        }
        if items.is_empty() {
            queues.bulk.remove(&sender.0.key());
        } else {
            queues.turns.push_back(sender.clone());
        }
    }

    pub(super) fn shrink(&self) {
        lock(&self.queues).ready.shrink_to_fit();
    }

    /// For a link whose sessions have all ended: its queued frames refer back to the outbox.
    pub(super) fn clear(&self) {
        let queues = mem::take(&mut *lock(&self.queues));
        drop(queues);
    }

    /// Asks for the link to be dropped.
    pub(super) fn fail(&self, why: LinkError) {
        lock(&self.failure).get_or_insert(why);
        self.failed.cancel();
    }

    pub(super) async fn failure(&self) -> LinkError {
        self.failed.cancelled().await;
        lock(&self.failure).take().unwrap_or(LinkError::Reset)
    }
}
