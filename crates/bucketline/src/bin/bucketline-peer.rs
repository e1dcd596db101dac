//! One peer of a cluster.

fn main() -> std::process::ExitCode {
    bucketline::common::exit::finish(bucketline::peer::main())
}
