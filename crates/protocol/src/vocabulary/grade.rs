//! What peers that share a digest add to their requests and answers.

use serde::{Deserialize, Serialize};

/// How much must be known of a piece before it may be given in answer to a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Grade {
    /// It has settled on this rung or a higher one, so it is right unless more peers than that lie.
    Rung(u16),
    /// It matches the trusted digest.
    Proved,
}

/// What comes with every request for pieces, and every answer, between peers that share a digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    /// The grade that is asked for. An answer repeats it.
    pub grade: Grade,
    /// In an answer: whether the sender read the pieces from the source itself, or has proved them.
    pub sure: bool,
    /// In an answer: whether the sender may have data of another version than its source named.
    pub mixed: bool,
}

impl From<Grade> for Tag {
    fn from(grade: Grade) -> Self {
        Self { grade, sure: false, mixed: false }
    }
}

impl Tag {
    /// Set in the label of every tagged answer, and in no label of a protocol's own.
    const MARK: u32 = 1 << 31;
    const MIXED: u32 = 1 << 18;
    const SURE: u32 = 1 << 17;
    const PROVED: u32 = 1 << 16;

    /// The label under which data with this tag travels.
    pub fn label(self) -> u32 {
        let grade = match self.grade {
            Grade::Rung(rung) => rung.into(),
            Grade::Proved => Self::PROVED,
        };
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        Self::MARK | flag(self.mixed, Self::MIXED) | flag(self.sure, Self::SURE) | grade
    }

    /// The tag that has this label, if any has.
    pub fn from_label(label: u32) -> Option<Self> {
        let is_proved = label & Self::PROVED != 0;
        let grade = if is_proved { Grade::Proved } else { Grade::Rung(label as u16) };
        let (sure, mixed) = (label & Self::SURE != 0, label & Self::MIXED != 0);
        Some(Self { grade, sure, mixed }).filter(|tag| tag.label() == label)
    }
}

/// What a peer tells the others about its climb. Within one connection, a flag that is set stays so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// It skipped to the rung of the liar budget, to work with a peer that lacks the digest.
    pub raised: bool,
    /// Its data failed the check on the top rung, and it expects nothing more from the source.
    pub exhausted: bool,
}

impl Standing {
    /// Adds what another message says, which may be an older one.
    pub(crate) fn merge(&mut self, other: Self) {
        self.raised |= other.raised;
        self.exhausted |= other.exhausted;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tag_has_one_label() {
        for grade in [Grade::Rung(0), Grade::Rung(5), Grade::Rung(u16::MAX), Grade::Proved] {
            for (sure, mixed) in [(false, false), (true, false), (false, true), (true, true)] {
                let tag = Tag { grade, sure, mixed };
                assert_eq!(Tag::from_label(tag.label()), Some(tag));
            }
        }
        for label in [0, 1, 0x0002_0001, 0x8001_0001, 0x8008_0000, u32::MAX] {
            assert_eq!(Tag::from_label(label), None, "{label:#x}");
        }
    }
}
