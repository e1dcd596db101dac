//! The `bucketline` command. Each subcommand is a module with its `Args` and a `main`.

mod agent;
mod cluster;
mod cluster_args;
mod init;
mod keygen;
mod kubernetes;
mod lab_args;
mod operator;
mod oracle;
mod plan;
mod run;
mod secret;
mod sim;

use bucketline::fetch;
use bucketline_console::{exit, logging::LogArgs, output};
use clap::{CommandFactory, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  Put one file on four machines, with this line on each:
    bucketline fetch https://example.com/weights.bin weights.bin --hosts 'node[1-4]'
  Watch 8 local peers fetch 64 MiB while one of them crashes:
    bucketline run --peers 8 --size 64MiB --fault 3=crash-after=20
  Make a cluster file and keys for three machines:
    bucketline init --dir cluster --peers 3 --hosts a.example,b.example,c.example

Exit status: 0 on success, 1 on a failed run, 2 on bad usage or settings.";

/// Download files to many machines, each drawing only a share, though some crash or lie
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
    Fetch(fetch::Args),
    Secret(secret::Args),
    Run(run::Args),
    Plan(plan::Args),
    Init(init::Args),
    Keygen(keygen::Args),
    Get(operator::get::Args),
    Status(operator::status::Args),
    List(operator::list::Args),
    Cancel(operator::withdraw::CancelArgs),
    Remove(operator::withdraw::RemoveArgs),
    Cluster(cluster::Args),
    Kubernetes(kubernetes::Args),
    Sim(sim::Args),
    Oracle(oracle::Args),
    #[command(name = "station", hide = true)]
    Agent(agent::Args),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(bucketline completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn main() -> std::process::ExitCode {
    exit::finish(parse().and_then(|cli| {
        cli.log.init();
        dispatch(cli.command)
    }))
}

/// The command line. Like a peer, `fetch` also takes its flags from variables.
fn parse() -> anyhow::Result<Cli> {
    let cli = Cli::parse();
    let Command::Fetch(_) = cli.command else { return Ok(cli) };
    let mut rest = Vec::from_iter(std::env::args_os().skip(1));
    let name = vec![rest.remove(rest.iter().position(|word| word == "fetch").unwrap_or(0))];
    let mut definition = Cli::command();
    definition.build();
    let fetch = definition.find_subcommand("fetch").expect("it is defined").clone();
    let added = bucketline::flags_from_variables(fetch, [&name[..], &rest].concat())?;
    Ok(Cli::parse_from([vec!["bucketline".into()], name, added, rest].concat()))
}

fn dispatch(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Fetch(args) => fetch::main(&args),
        Command::Secret(args) => secret::main(args),
        Command::Run(args) => run::main(args),
        Command::Plan(args) => plan::main(args),
        Command::Init(args) => init::main(args),
        Command::Keygen(args) => keygen::main(args),
        Command::Get(args) => operator::get::main(args),
        Command::Status(args) => operator::status::main(args),
        Command::List(args) => operator::list::main(args),
        Command::Cancel(args) => operator::withdraw::cancel(args),
        Command::Remove(args) => operator::withdraw::remove(args),
        Command::Cluster(args) => cluster::main(args),
        Command::Kubernetes(args) => kubernetes::main(args),
        Command::Sim(args) => sim::main(args),
        Command::Oracle(args) => oracle::main(args),
        Command::Agent(args) => agent::main(args),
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
