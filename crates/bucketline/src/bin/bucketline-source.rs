//! Serves data to a cluster's peers.

fn main() -> std::process::ExitCode {
    bucketline::common::exit::finish(bucketline::source::main())
}
