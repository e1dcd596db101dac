//! The caller's side of an open object.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::mem;
use std::sync::Arc;

use bucketline_protocol::BitRange;
use bytes::Bytes;
use tokio::sync::mpsc::{self, Receiver, UnboundedSender};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::info::ObjectInfo;
use super::ledger::Ledger;
use super::meter::Meter;
use super::work::{Delivery, Probes, Ranges, Reads, Sink, Work, bytes_holding};
use crate::{SourceError, Usage};

/// Parts that may wait for [`Reader::next`]: 2 MiB at most, and enough to ride out a busy caller.
const WAITING_PARTS: usize = 8;

/// One version of one object. Dropping it ends its work and closes its connections.
///
/// [`read`](Self::read) and [`probe`](Self::probe) only take note. The work starts when
/// [`next`](Self::next) is polled, so that all that was asked together travels together, and pauses
/// while nobody calls that.
#[derive(Debug)]
pub struct Reader {
    info: ObjectInfo,
    meter: Arc<Meter>,
    noted_reads: Ranges,
    noted_probes: Vec<Vec<u64>>,
    /// Where reads end, so that what was merged can be parted again. Emptied when nothing is owed.
    ends: BTreeSet<u64>,
    ledger: Arc<Ledger>,
    /// Bits that count against the cap but were withdrawn, less those that arrived all the same.
    unspent_bits: i128,
    /// What is left of a part that covers several reads: its range, its bytes, and the next bit.
    leftover: Option<(BitRange, Bytes, u64)>,
    reads: UnboundedSender<Ranges>,
    probes: UnboundedSender<Vec<Vec<u64>>>,
    parts: Receiver<(BitRange, Bytes)>,
    answers: Receiver<Delivery>,
    task: AbortOnDropHandle<Result<Infallible, SourceError>>,
    failure: Option<SourceError>,
}

impl Reader {
    pub(super) fn spawn<F>(info: ObjectInfo, meter: Arc<Meter>, run: impl FnOnce(Work) -> F) -> Self
    where
        F: Future<Output = Result<Infallible, SourceError>> + Send + 'static,
    {
        let (reads, incoming_reads) = mpsc::unbounded_channel();
        let (probes, incoming_probes) = mpsc::unbounded_channel();
        let (part_sender, parts) = mpsc::channel(WAITING_PARTS);
        let (answer_sender, answers) = mpsc::channel(WAITING_PARTS);
        let ledger = Arc::new(Ledger::default());
        let work = Work {
            reads: Reads {
                incoming: incoming_reads,
                waiting: Ranges::default(),
                ledger: ledger.clone(),
            },
            sink: Sink { parts: part_sender, meter: meter.clone() },
            probes: Probes { incoming: incoming_probes, answers: answer_sender },
        };
        Self {
            info,
            meter,
            noted_reads: Ranges::default(),
            noted_probes: Vec::new(),
            ends: BTreeSet::new(),
            ledger,
            unspent_bits: 0,
            leftover: None,
            reads,
            probes,
            parts,
            answers,
            task: AbortOnDropHandle::new(tokio::spawn(run(work).in_current_span())),
            failure: None,
        }
    }

    /// The object's length and version.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// What this reader has paid so far, opening included.
    pub fn usage(&self) -> Usage {
        self.meter.usage()
    }

    /// Whether an answer has been accepted only because the digest will be checked, so that data
    /// may not be of the version in [`info`](Self::info). It is true before such data is delivered.
    pub fn may_mix_versions(&self) -> bool {
        self.meter.is_mixed()
    }

    /// Asks for `range`; an empty one is ignored. Each of its bits is delivered once.
    ///
    /// Data comes in the order asked, except that with several HTTP connections it is only
    /// requested in that order.
    pub fn read(&mut self, range: BitRange) {
        if range.fits(self.info.bits) {
            self.noted_reads.push(range);
            self.ends.insert(range.end);
            self.ledger.add(range);
        } else if !range.is_empty() {
            self.fail(SourceError::out_of_range(format_args!("bits {range:?}"), self.info.bits));
        }
    }

    /// Takes back every read of `range`, as far as it is still owed. None of it is delivered from
    /// now on, unless it is asked for again, and only what is already on its way is paid for.
    pub fn withdraw(&mut self, range: BitRange) {
        if !range.is_empty() {
            self.unspent_bits += self.ledger.withdraw(range) as i128;
        }
    }

    /// Asks for single bits, ahead of any ranges. Probes are answered in the order asked.
    pub fn probe(&mut self, bits: impl Into<Vec<u64>>) {
        let bits = bits.into();
        match bits.iter().find(|&&bit| bit >= self.info.bits) {
            None => self.noted_probes.push(bits),
            Some(bit) => {
                self.fail(SourceError::out_of_range(format_args!("bit {bit}"), self.info.bits));
            }
        }
    }

    /// The next thing to arrive. Cancel safe. With nothing owed, it waits for ever.
    ///
    /// An error is final: every later call returns it again.
    pub async fn next(&mut self) -> Result<Delivery, SourceError> {
        if let Err(error) = self.submit() {
            self.fail(error);
        }
        loop {
            if let Some(error) = &self.failure {
                return Err(error.clone());
            }
            if let Some(data) = self.next_leftover() {
                return Ok(data);
            }
            tokio::select! {
                biased;
                Some(answer) = self.answers.recv() => return Ok(answer),
                Some((range, body)) = self.parts.recv() => {
                    self.leftover = Some((range, body, range.start));
                }
                else => match (&mut self.task).await {
                    Ok(Err(error)) => self.fail(error),
                    Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                    // The runtime is shutting down, and will drop the caller too.
                    Err(_) => std::future::pending().await,
                },
            }
        }
    }

    /// Passes on what has been noted, if the cap allows all of it.
    fn submit(&mut self) -> Result<(), SourceError> {
        let (reads, probes) = (mem::take(&mut self.noted_reads), mem::take(&mut self.noted_probes));
        if self.failure.is_some() || (reads.0.is_empty() && probes.is_empty()) {
            return Ok(());
        }
        let by_bit = self.info.unit_bits == 1;
        let cost = |range: &BitRange| if by_bit { range.len() } else { 8 * range.byte_len() };
        let probed = probes.concat();
        let probe_cost = if by_bit { probed.len() } else { 8 * bytes_holding(&probed).len() };
        let asked = reads.0.iter().map(cost).fold(probe_cost as u64, u64::saturating_add);
        let more = i128::from(asked) - mem::take(&mut self.unspent_bits);
        let bits = u64::try_from(more.unsigned_abs()).unwrap_or(u64::MAX);
        if more < 0 {
            self.meter.release(bits)
        } else {
            self.meter.commit(bits)?
        }
        // If the task has ended, `next` goes on to report why.
        if !probes.is_empty() {
            let _ = self.probes.send(probes);
        }
        if !reads.0.is_empty() {
            let _ = self.reads.send(reads);
        }
        Ok(())
    }

    fn next_leftover(&mut self) -> Option<Delivery> {
        let (whole, covering, start) = self.leftover.take()?;
        let owed = self.ledger.first_within(BitRange::new(start, whole.end));
        self.unspent_bits -= i128::from(owed.map_or(whole.end, |owed| owed.start) - start);
        let owed = owed?;
        let end = self.ends.range(owed.start + 1..owed.end).next().copied().unwrap_or(owed.end);
        let range = BitRange::new(owed.start, end);
        let body = whole.slice(&covering, range);
        self.leftover = (end < whole.end).then_some((whole, covering, end));
        self.ledger.settle(range);
        if self.ledger.is_empty() {
            self.ends.clear();
        }
        Some(Delivery::Data { range, body })
    }

    fn fail(&mut self, error: SourceError) {
        self.task.abort();
        self.failure.get_or_insert_with(|| error.at(&self.meter.source.label));
    }
}
