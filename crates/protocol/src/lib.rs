//! Bucketline's download protocols, as pure state machines.
