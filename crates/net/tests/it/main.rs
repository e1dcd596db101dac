//! Connections and meshes on loopback.

mod channels;
mod support;
