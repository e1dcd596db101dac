//! Keys, connections and meshes, on loopback.

mod admission;
mod channels;
mod flow;
mod healing;
mod keys;
mod limits;
mod support;
