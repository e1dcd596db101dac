//! Bucketline's keys, TLS links, framing and reconnecting mesh.
