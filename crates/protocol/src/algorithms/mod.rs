//! The algorithms, side by side. None imports another.

pub(crate) mod committee;
pub(crate) mod crash;
pub(crate) mod cycles;
mod naive;
pub(crate) mod witness;

use self::{
    committee::Committee,
    cycles::{Cycles, Schedule},
    naive::Naive,
    witness::Witness,
};
use crate::{
    contract::{Context, Protocol},
    vocabulary::ProtocolKind,
};

/// Starts the protocol that the settings name.
pub fn protocol_for(cx: &mut Context) -> Box<dyn Protocol> {
    match cx.settings().protocol() {
        ProtocolKind::Witness => Box::new(Witness::start(cx)),
        ProtocolKind::SingleCrash => crash::single_crash(cx),
        ProtocolKind::MultiCrash => crash::multi_crash(cx),
        ProtocolKind::Committee => Box::new(Committee::start(cx)),
        ProtocolKind::TwoCycle | ProtocolKind::MultiCycle => {
            let schedule = Schedule::new(cx.params());
            Box::new(Cycles::start(cx, schedule))
        }
        ProtocolKind::Naive => Box::new(Naive::start(cx)),
    }
}
