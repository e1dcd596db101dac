//! Giving up on the others, when nothing has come of waiting for them.

use super::stage::Stage;
use crate::contract::{Context, Notice, TimerId};

#[derive(Default)]
pub(super) struct StallWatch {
    timer: Option<TimerId>,
}

impl StallWatch {
    pub(super) fn start(&mut self, cx: &mut Context) {
        self.timer = cx.params().give_up_after.map(|wait| cx.set_timer(wait));
    }

    pub(super) fn is_due(&self, id: TimerId) -> bool {
        self.timer == Some(id)
    }

    /// Reads the rest from the source if the stall has lasted too long, and else looks again later.
    pub(super) fn check(&mut self, cx: &mut Context, stage: &mut Stage) {
        let (Some(limit), false) = (cx.params().give_up_after, cx.is_complete()) else { return };
        if stage.is_patient() || cx.is_reading() {
            cx.note_progress();
        }
        let stalled = cx.now().saturating_sub(cx.state.last_progress);
        if stalled < limit {
            self.timer = Some(cx.set_timer(limit - stalled));
        } else {
            let waiting_for = stage.waiting_for(cx);
            cx.notice(Notice::GaveUp(waiting_for));
            cx.state.gave_up = true;
            cx.read(cx.params().whole());
        }
    }
}
