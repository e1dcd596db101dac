//! Sets up, runs and studies clusters.

fn main() -> std::process::ExitCode {
    bucketline::finish(bucketline::cli_main())
}
