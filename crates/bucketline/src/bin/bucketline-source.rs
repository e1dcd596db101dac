//! Serves data to a cluster's peers.

fn main() -> std::process::ExitCode {
    bucketline_console::exit::finish(bucketline::source::main())
}
