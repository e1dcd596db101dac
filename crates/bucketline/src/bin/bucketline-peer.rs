//! One peer of a cluster.

fn main() -> std::process::ExitCode {
    bucketline_console::exit::finish(bucketline::peer::main())
}
