//! `slow` and `drip`: frames leave late, or one at a time.

use std::{collections::VecDeque, time::Duration};

use super::spec::Fault;
use crate::{
    contract::{Action, TimerId},
    vocabulary::{Message, PeerId},
};

pub(super) const BRAKE_TIMER: TimerId = TimerId(u64::MAX - 1);
/// Often enough that a timeout which progress renews would never fire.
const DRIP_EVERY: Duration = Duration::from_millis(200);

pub(super) struct Brake {
    delay: Duration,
    drips: bool,
    /// Sends, with the time from which each may leave.
    waiting: VecDeque<(Duration, Action)>,
    /// When the timer is due, if it is set.
    due: Option<Duration>,
}

impl Brake {
    pub(super) fn new(faults: &[Fault]) -> Self {
        let delays = faults.iter().filter_map(|fault| match fault {
            Fault::Slow(delay) => Some(*delay),
            _ => None,
        });
        let drips = faults.contains(&Fault::Drip);
        Self { delay: delays.sum(), drips, waiting: VecDeque::new(), due: None }
    }

    /// Puts `action` on `out`, now or later.
    pub(super) fn pass(&mut self, now: Duration, action: Action, out: &mut VecDeque<Action>) {
        let held_up = match &action {
            Action::Send(_, frame) if Message::is_status(frame) => !self.delay.is_zero(),
            Action::Send(..) | Action::SendData(..) => self.drips || !self.delay.is_zero(),
            _ => false,
        };
        if held_up {
            self.waiting.push_back((now + self.delay, action));
            self.set_timer(now, out);
        } else {
            out.push_back(action);
        }
    }

    /// Drops what was meant for a connection that has ended.
    pub(super) fn forget(&mut self, peer: PeerId) {
        self.waiting.retain(|(_, action)| action.recipient() != Some(peer));
    }

    /// The timer fired.
    pub(super) fn release(&mut self, now: Duration, out: &mut VecDeque<Action>) {
        let due = self.due.take().map_or(now, |due| due.max(now));
        while let Some((from, action)) = self.waiting.pop_front_if(|(from, _)| *from <= due) {
            match action {
                Action::SendData(to, mut rest) if self.drips && rest.frames() > 1 => {
                    out.extend(rest.next_frame().map(|first| Action::SendData(to, first)));
                    self.waiting.push_front((from, Action::SendData(to, rest)));
                }
                action => out.push_back(action),
            }
            if self.drips {
                break;
            }
        }
        self.set_timer(now, out);
    }

    fn set_timer(&mut self, now: Duration, out: &mut VecDeque<Action>) {
        if let (None, Some((from, _))) = (self.due, self.waiting.front()) {
            let least = if self.drips { DRIP_EVERY } else { Duration::ZERO };
            let wait = from.saturating_sub(now).max(least);
            self.due = Some(now + wait);
            out.push_back(Action::SetTimer(BRAKE_TIMER, wait));
        }
    }
}
