//! Bucketline's deterministic simulator.
