//! Bucketline's source server, and its clients for native and HTTP sources.
