//! A Bucketline peer to embed in a program.
