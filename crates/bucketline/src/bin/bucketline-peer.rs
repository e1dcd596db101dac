//! One peer of a cluster.

fn main() -> std::process::ExitCode {
    bucketline::finish(bucketline::peer_main())
}
