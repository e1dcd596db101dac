//! Download one file to many machines, each drawing only a share, though some crash or lie.
