//! The flags that `run` and `oracle run` share: where the cluster runs, and what its peers are told.

use std::path::PathBuf;

use bucketline_lab::{
    launch::Runner,
    scenario::{
        PeerFlags,
        peer_flags::{FLAGS, Kind},
    },
};
use clap::{Arg, ArgAction, ArgMatches, Command};

/// Where a cluster runs.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Containers")]
pub(crate) struct RunnerArgs {
    /// Run each member in a container, under Docker Compose
    #[arg(long)]
    compose: bool,
    /// The image for --compose, which is never pulled [default: bucketline:local]
    #[arg(long, value_name = "NAME", requires = "compose")]
    image: Option<String>,
    /// From inside a Compose file: use the containers whose volumes are mounted under DIR
    #[arg(long, value_name = "DIR", conflicts_with = "compose")]
    stations: Option<PathBuf>,
}

impl RunnerArgs {
    pub(crate) fn runner(&self) -> Runner {
        match &self.stations {
            Some(dir) => Runner::Agents { dir: dir.clone() },
            None if self.compose => Runner::Compose {
                image: self.image.as_deref().unwrap_or("bucketline:local").into(),
            },
            None => Runner::Processes,
        }
    }
}

/// The flags that are handed on to every peer.
#[derive(Clone, Debug)]
pub(crate) struct PeerFlagArgs(pub(crate) PeerFlags);

impl clap::Args for PeerFlagArgs {
    fn augment_args(command: Command) -> Command {
        command.args(FLAGS.iter().map(|&(name, kind, help)| {
            let flag = Arg::new(name).long(name).help(help).help_heading("For every peer");
            let action = match kind {
                Kind::Switch => return flag.action(ArgAction::SetTrue),
                Kind::Header | Kind::Glob => ArgAction::Append,
                _ => ArgAction::Set,
            };
            let check = move |text: &str| kind.check(text);
            flag.action(action).value_name(kind.value_name()).value_parser(check)
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for PeerFlagArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut flags = Vec::new();
        for &(name, kind, _) in FLAGS {
            if kind == Kind::Switch {
                flags.extend(matches.get_flag(name).then_some((name, None)));
            } else {
                let values = matches.get_many::<String>(name).into_iter().flatten();
                flags.extend(values.map(|value| (name, Some(value.clone()))));
            }
        }
        Ok(Self(PeerFlags(flags)))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.overrule(Self::from_arg_matches(matches)?.0);
        Ok(())
    }
}
