//! Reads a scenario file. Its top-level keys are the flags of `bucketline run`.

use std::{collections::BTreeSet, path::Path, time::Duration};

use bucketline_console::{
    output::list,
    units::{parse_bits, parse_duration, parse_rate},
};
use bucketline_node::cluster::{
    ConfigError, Entry, Table, parse_count, parse_switch, take_settings,
};

use super::{
    Action, Expect, Input, Node, PeerFlags, Scenario, Script, Step, Tables, TestCase, Trigger,
    check_size,
    script::{parse_peers, peer_list},
};

/// A scenario runs unattended, so it must end even if an event's moment never comes.
const TIMEOUT: Duration = Duration::from_secs(120);

impl Scenario {
    /// The version of the file's format.
    const VERSION: u32 = 1;

    /// Reads a scenario file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        scenario(path, Table::load(path)?)
    }
}

pub(super) fn scenario(path: &Path, mut file: Table) -> Result<Scenario, ConfigError> {
    file.require_version(Scenario::VERSION)?;
    let peers = file.require("peers")?.parse_with(|text| check_size(parse_count(text)?))?;
    // A scenario's peers are all of this version, so chunks are scaled unless it says otherwise.
    let unsaid = file.get("scaled-chunks").is_none();
    let settings = take_settings(&mut file, peers)?;
    let settings = settings.with_scaled_chunks(unsaid || settings.scaled_chunks());
    let input = match Tables::take(&mut file, settings)? {
        Some(tables) => {
            let stray = ["input", "size", "source-fault"].into_iter().find_map(|key| file.get(key));
            if let Some(entry) = stray {
                return Err(entry.error("an oracle has a `table` and a `fault` in each [[source]]"));
            }
            Input::Tables(tables)
        }
        None => take_input(&mut file)?,
    };
    let sources = input.sources();
    let mut for_source = |key| match file.take(key) {
        Some(entry) if sources == 0 => Err(entry.error("a URL has no source server to set")),
        entry => Ok(entry),
    };
    let rate = for_source("rate")?.map(|entry| entry.parse_with(parse_rate)).transpose()?;
    let source_faults = for_source("source-fault")?.map_or(Ok(Vec::new()), |e| e.parse_all())?;
    let peer_flags = PeerFlags::take(&mut file)?;
    let digest = match file.take("digest") {
        Some(entry) if matches!(input, Input::Tables(_)) => {
            return Err(entry.error("an oracle has no one input to take a digest of"));
        }
        entry => entry.map_or(Ok(false), |entry| entry.parse_with(parse_switch))?,
    };
    let description = file.value("description")?.unwrap_or_default();
    let (script, expect) = take_script(&mut file, peers, sources)?;
    let whole = file.place().clone();
    file.finish()?;
    script.check().map_err(|why| whole.error(why))?;

    let name = path.file_stem().unwrap_or_default().to_string_lossy().into();
    let test_case = Some(TestCase { name, description, expect });
    Ok(Scenario { settings, input, rate, source_faults, digest, peer_flags, script, test_case })
}

fn take_input(file: &mut Table) -> Result<Input, ConfigError> {
    match (file.take("input"), file.take("size")) {
        (Some(_), Some(size)) => Err(size.error("it cannot be used with `input`; keep one")),
        (Some(entry), None) => Ok(match Input::from(Path::new(entry.text()?.trim())) {
            Input::File(path) => Input::File(entry.place().resolve(path)),
            url => url,
        }),
        (None, Some(size)) => size.parse_with(parse_bits).map(Input::Random),
        (None, None) => Ok(Input::default()),
    }
}

/// Takes `timeout`, `[[peer]]`, `[[event]]` and `[expect]`.
fn take_script(
    file: &mut Table,
    peers: usize,
    sources: usize,
) -> Result<(Script, Expect), ConfigError> {
    let mut script = Script::new(peers);
    script.timeout = Some(file.value_with("timeout", parse_duration)?.unwrap_or(TIMEOUT));
    for mut table in file.tables("peer")? {
        let ids = Vec::from_iter(peer_list(&table.require("id")?, peers)?);
        for fault in table.require("fault")?.parse_all()? {
            script.add_fault(&ids, fault);
        }
        table.finish()?;
    }
    for table in file.tables("event")? {
        add_event(&mut script, table, peers, sources)?;
    }
    let expect = match file.take("expect") {
        Some(entry) => Expect::read(entry.table()?, peers)?,
        None => Expect::default(),
    };
    script.also_awaited = expect.finish.clone().unwrap_or_default();
    Ok((script, expect))
}

fn add_event(
    script: &mut Script,
    mut table: Table,
    peers: usize,
    sources: usize,
) -> Result<(), ConfigError> {
    let trigger = match (table.take("at"), table.take("after")) {
        (Some(_), Some(after)) => return Err(after.error("it cannot be used with `at`; keep one")),
        (Some(at), None) => at.parse_with(parse_moment)?,
        (None, Some(after)) => Trigger::After(after.parse_with(parse_duration)?),
        (None, None) => Trigger::After(Duration::ZERO),
    };
    let actions = Action::ALL.map(|action| Some((action, table.take(action.name())?)));
    let mut actions: Vec<_> = actions.into_iter().flatten().collect();
    actions.sort_by_key(|(_, entry)| entry.place().line());
    let place = table.place().clone();
    table.finish()?;
    match &actions[..] {
        [] => {
            let names = list(Action::ALL.map(Action::name));
            Err(place.error(format_args!("an event needs one of {names}")))
        }
        [(action, entry)] => {
            let step = Step { trigger, action: *action, nodes: node_list(entry, peers, sources)? };
            script.add_step(step).map_err(|why| entry.place().error(why))
        }
        [_, (_, second), ..] => Err(second.error("an event does one thing; start a new [[event]]")),
    }
}

fn parse_moment(text: &str) -> Result<Trigger, String> {
    let trigger = match text.strip_suffix('%') {
        Some(percent) => {
            let percent = percent.trim().parse().ok();
            percent.filter(|percent| (0.0..=100.0).contains(percent)).map(Trigger::Progress)
        }
        None => parse_duration(text).ok().map(Trigger::Time),
    };
    trigger.ok_or_else(|| format!("{text:?} is neither progress up to 100% nor a time like 2s"))
}

fn node_list(entry: &Entry, peers: usize, sources: usize) -> Result<Vec<Node>, ConfigError> {
    let mut nodes = BTreeSet::new();
    for text in entry.texts()? {
        let name = text.trim().to_lowercase();
        if name.starts_with("source") {
            let source = (1..=sources).map(Node::Source).find(|source| source.name() == name);
            nodes.insert(source.ok_or_else(|| entry.error(format!("this run has no {name:?}")))?);
        } else {
            let ids = parse_peers(text, peers).map_err(|why| entry.error(why))?;
            nodes.extend(ids.into_iter().map(Node::Peer));
        }
    }
    if nodes.is_empty() {
        return Err(entry.error("name a peer's id, or \"source\""));
    }
    Ok(nodes.into_iter().collect())
}
