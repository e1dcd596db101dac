//! Sets up, runs and studies clusters.

fn main() -> std::process::ExitCode {
    bucketline::common::exit::finish(bucketline::cli::main())
}
