//! Parts that several algorithms are built from.

pub(crate) mod decision;
pub(crate) mod pieces;
pub(crate) mod wait;
