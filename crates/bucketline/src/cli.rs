//! The `bucketline` command. Each subcommand is a module with its `Args` and a `main`.

use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    common::{logging::LogArgs, output},
    init, keygen, kubernetes,
    launch::containers::station,
    operator, oracle, plan, run, sim,
};

const EXAMPLES: &str = "\
Examples:
  Watch 8 local peers fetch 64 MiB while one of them crashes:
    bucketline run --peers 8 --size 64MiB --fault 3=crash-after=20
  Make a cluster file and keys for three machines:
    bucketline init --dir cluster --peers 3 --hosts a.example,b.example,c.example

Exit status: 0 on success, 1 on a failed run, 2 on bad usage or settings.";

/// Download one file to many machines, each drawing only a share, though some crash or lie
#[derive(Debug, Parser)]
#[command(name = "bucketline", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: LogArgs,
}

#[derive(Debug, Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one value in a process")]
enum Command {
    Run(run::Args),
    Plan(plan::Args),
    Init(init::Args),
    Keygen(keygen::Args),
    Get(operator::get::Args),
    Status(operator::status::Args),
    Cancel(operator::cancel::Args),
    Kubernetes(kubernetes::Args),
    Sim(sim::Args),
    Oracle(oracle::Args),
    #[command(hide = true)]
    Station(station::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(bucketline completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    cli.log.init();
    match cli.command {
        Command::Run(args) => run::main(args),
        Command::Plan(args) => plan::main(args),
        Command::Init(args) => init::main(args),
        Command::Keygen(args) => keygen::main(args),
        Command::Get(args) => operator::get::main(args),
        Command::Status(args) => operator::status::main(args),
        Command::Cancel(args) => operator::cancel::main(args),
        Command::Kubernetes(args) => kubernetes::main(args),
        Command::Sim(args) => sim::main(args),
        Command::Oracle(args) => oracle::main(args),
        Command::Station(args) => station::main(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "bucketline", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_definition_is_consistent() {
        Cli::command().debug_assert();
    }
}
