//! `bucketline oracle`: one value per key from many sources, of which some may be bad.

pub(crate) mod args;
mod check;
mod collect;
mod publish;
mod round;
pub(crate) mod run;
mod schedule;
mod values;

/// Agree on one value per key from several sources, though some are bad
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    Run(Box<run::Args>),
    Check(check::Args),
    Round(Box<round::Args>),
    Publish(publish::Args),
}

pub(crate) fn main(args: Args) -> anyhow::Result<()> {
    match args.command {
        Command::Run(args) => run::main(*args),
        Command::Check(args) => check::main(args),
        Command::Round(args) => round::main(*args),
        Command::Publish(args) => publish::main(args),
    }
}
