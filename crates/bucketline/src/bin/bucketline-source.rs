//! Serves data to a cluster's peers.

fn main() -> std::process::ExitCode {
    bucketline::finish(bucketline::source_main())
}
