//! Flags that may also come from variables or the cluster file.
//!
//! A flag's value is the first found in four layers: the command line, `BUCKETLINE_*`, the
//! member's own entry in the file, and the file's defaults for its role. A lower layer is also
//! overruled by a flag that it conflicts with, so `--random` beats a `file` in the cluster file.
//!
//! The clap definition drives all of this, so a new flag needs no code here. Each value from a
//! lower layer is checked alone with its flag's parser, so that an error can say where it stands,
//! and then joins the command line, which clap parses as a whole.

use std::{collections::HashSet, error::Error, ffi::OsString, path::Path};

use bucketline_console::{
    exit::{OrUsage, usage},
    output::list,
    variables::variable,
};
use bucketline_node::cluster::{Cluster, Role, Table, parse_count, parse_switch};
use clap::{Arg, ArgAction, Command, ValueHint, error::ErrorKind, parser::ValueSource};

/// The flags that say which part of which file to read, and so cannot come from it.
const CONFIG: &str = "config";
const ID: &str = "id";

/// Parses the flags of a peer or source from every layer, and loads its cluster file.
///
/// `A` must have a required `--config`, and an `--id` that is required or has a default. The id that it
/// gives is in the cluster. Like clap, this exits the process on `--help` or a bad command line.
pub(crate) fn parse<A: clap::Parser>(
    role: Role,
    choose_id: ChooseId,
) -> anyhow::Result<(A, Cluster, usize)> {
    try_parse(role, choose_id)
        .map_err(|error| error.downcast::<clap::Error>().map_or_else(|e| e, |clap| clap.exit()))
}

/// As [`parse`], but it never exits.
pub(crate) fn try_parse<A: clap::Parser>(
    role: Role,
    choose_id: ChooseId,
) -> anyhow::Result<(A, Cluster, usize)> {
    parse_from(role, choose_id, std::env::args_os().collect(), |name| std::env::var_os(name))
}

/// Says whose entry to read, given the cluster, `--id`, and the value of any flag so far.
pub(crate) type ChooseId<'a> =
    &'a dyn Fn(&Cluster, usize, &dyn Fn(&str) -> Option<OsString>) -> usize;

fn parse_from<A: clap::Parser>(
    role: Role,
    choose_id: ChooseId,
    words: Vec<OsString>,
    variables: impl Fn(&str) -> Option<OsString>,
) -> anyhow::Result<(A, Cluster, usize)> {
    let mut line = Line::new(A::command(), words)?;
    line.add(line.read_variables(variables)?);

    let (Some(path), Some(id)) = (line.value(CONFIG), line.value(ID)) else {
        A::try_parse_from(&line.words)?;
        unreachable!("--config and --id are required or have defaults");
    };
    let cluster = Cluster::load(Path::new(&path))?;
    let id = choose_id(&cluster, parse_count(&id.to_string_lossy()).or_usage()?, &|flag| {
        line.value(flag)
    });
    let own = cluster.member(role, id)?;
    // A slip in any entry is refused by every member, not only by the one that it concerns.
    for table in cluster.members(role).iter().filter_map(|member| member.flags()) {
        line.read_table(table)?;
    }
    for table in own.flags().into_iter().chain(cluster.default_flags(role)) {
        line.add(line.read_table(table)?);
    }
    Ok((A::try_parse_from(&line.words)?, cluster, id))
}

/// The flags that variables add to `words`, which are a command line for `command`. It is for a
/// command that has no cluster file.
pub fn flags_from_variables(
    command: Command,
    words: Vec<OsString>,
) -> anyhow::Result<Vec<OsString>> {
    // Kubernetes sets BUCKETLINE_PORT to such a URL wherever a Service is called bucketline.
    let is_meant = |value: &OsString| !value.as_encoded_bytes().starts_with(b"tcp://");
    let line = Line::new(command, words)?;
    let layer = line.read_variables(|name| std::env::var_os(name).filter(is_meant))?;
    Ok(layer.into_iter().flat_map(|setting| setting.words).collect())
}

/// What one layer says about one flag.
struct Setting {
    flag: Arg,
    /// Empty for a switch that is off, or an empty list. That still overrules lower layers.
    words: Vec<OsString>,
}

/// The command line, as it grows layer by layer.
struct Line {
    command: Command,
    words: Vec<OsString>,
    /// Flags that a higher layer has set or ruled out.
    decided: HashSet<clap::Id>,
}

impl Line {
    fn new(mut command: Command, words: Vec<OsString>) -> Result<Self, clap::Error> {
        match command.try_get_matches_from_mut(&words) {
            Err(error) if error.kind() != ErrorKind::MissingRequiredArgument => return Err(error),
            _ => {}
        }
        let mut line = Self { command, words, decided: HashSet::new() };
        let matches = line.matches();
        let typed = |flag: &&Arg| {
            matches.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine)
        };
        let decided: Vec<_> = line.flags().filter(typed).flat_map(|f| line.rivals(f)).collect();
        line.decided.extend(decided);
        Ok(line)
    }

    /// What the words say so far, though required flags may still be missing.
    fn matches(&self) -> clap::ArgMatches {
        self.command.clone().ignore_errors(true).get_matches_from(&self.words)
    }

    fn value(&self, long: &str) -> Option<OsString> {
        let flag = self.flags().find(|flag| flag.get_long() == Some(long))?;
        self.matches().get_raw(flag.get_id().as_str())?.next().map(Into::into)
    }

    fn flags(&self) -> impl Iterator<Item = &Arg> {
        self.command.get_arguments().filter(|flag| {
            flag.get_long().is_some()
                && matches!(
                    flag.get_action(),
                    ArgAction::Set | ArgAction::Append | ArgAction::SetTrue
                )
        })
    }

    /// `flag` itself, and every flag that cannot be used with it.
    fn rivals(&self, flag: &Arg) -> Vec<clap::Id> {
        let refuses = |a: &Arg, b: &Arg| self.command.get_arg_conflicts_with(a).contains(&b);
        let exclusive = |other: &Arg| {
            self.command.get_groups().any(|group| {
                let has = |arg: &Arg| group.get_args().any(|id| id == arg.get_id());
                has(flag) && has(other) && !group.clone().is_multiple()
            })
        };
        self.flags()
            .filter(|&o| o == flag || refuses(flag, o) || refuses(o, flag) || exclusive(o))
            .map(|other| other.get_id().clone())
            .collect()
    }

    fn add(&mut self, mut layer: Vec<Setting>) {
        layer.retain(|setting| !self.decided.contains(setting.flag.get_id()));
        for Setting { flag, words } in layer {
            if !words.is_empty() {
                self.decided.extend(self.rivals(&flag));
            }
            self.decided.insert(flag.get_id().clone());
            self.words.extend(words);
        }
    }

    /// A variable that names no flag is ignored: Kubernetes, for one, sets some with our prefix.
    fn read_variables(
        &self,
        variables: impl Fn(&str) -> Option<OsString>,
    ) -> anyhow::Result<Vec<Setting>> {
        let mut layer = Vec::new();
        for flag in self.flags().filter(|flag| !self.decided.contains(flag.get_id())) {
            let name = variable(long(flag));
            let Some(value) = variables(&name).filter(|value| !value.is_empty()) else { continue };
            let values = match (flag.get_action(), value.to_str()) {
                (ArgAction::Append, Some(text)) => {
                    text.lines().filter(|line| !line.trim().is_empty()).map(Into::into).collect()
                }
                _ => vec![value],
            };
            layer.push(setting(flag, values).map_err(|why| usage(format!("{name}: {why}")))?);
        }
        Ok(layer)
    }

    fn read_table(&self, table: &Table) -> anyhow::Result<Vec<Setting>> {
        let allowed = || self.flags().filter(|flag| ![CONFIG, ID].contains(&long(flag)));
        let mut layer = Vec::new();
        for entry in table.entries() {
            let flag = allowed().find(|flag| long(flag) == entry.key()).ok_or_else(|| {
                entry.unknown(allowed().filter(|flag| !flag.is_hide_set()).map(long))
            })?;
            let texts = match flag.get_action() {
                ArgAction::Append => entry.texts()?,
                _ => vec![entry.text()?],
            };
            let is_path = matches!(
                flag.get_value_hint(),
                ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath
            );
            let value = |text| {
                if is_path { entry.place().resolve(text).into() } else { OsString::from(text) }
            };
            let values = texts.into_iter().map(value).collect();
            layer.push(setting(flag, values).map_err(|why| entry.error(why))?);
        }
        Ok(layer)
    }
}

fn long(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

/// Checks `values` with the flag's own parser, and spells them as a command line would.
fn setting(flag: &Arg, values: Vec<OsString>) -> Result<Setting, String> {
    let mut words = Vec::new();
    for value in values {
        let mut word = OsString::from(format!("--{}", long(flag)));
        if flag.get_action().takes_values() {
            check(flag, &value)?;
            word.push("=");
            word.push(value);
        } else if !parse_switch(&value.to_string_lossy())? {
            continue;
        }
        words.push(word);
    }
    Ok(Setting { flag: flag.clone(), words })
}

fn check(flag: &Arg, value: &OsString) -> Result<(), String> {
    let alone = Arg::new("value")
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(flag.is_ignore_case_set());
    let words = ["check".into(), "--".into(), value.clone()];
    let Err(error) = Command::new("check").arg(alone).try_get_matches_from(words) else {
        return Ok(());
    };
    // Only the parser's words are shown, not clap's, which repeat a value that may be secret.
    let choices = flag.get_possible_values();
    Err(match error.source() {
        Some(cause) => cause.to_string(),
        None if choices.is_empty() => error.kind().to_string(),
        None => format!("choose from {}", list(choices.iter().map(|choice| choice.get_name()))),
    })
}

#[cfg(test)]
mod tests;
