//! The clients against real servers on loopback.

mod native;
mod support;
