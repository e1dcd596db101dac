//! Reads the cluster file.

use std::path::Path;

use bucketline_protocol::{Segmenting, Settings};

use super::{
    Cluster, ConfigError, Entry, Member, Role, Table, member::Written, oracle, parse_count,
    parse_size, parse_switch, provider::take_providers, values::check_name,
};

pub(super) fn cluster(path: &Path, mut file: Table) -> Result<Cluster, ConfigError> {
    file.require_version(Cluster::VERSION)?;
    let operator = file.value("operator-key")?;
    let mut defaults = |key| file.take(key).map(|entry| entry.table()).transpose();
    let (peer_defaults, source_defaults) =
        (defaults("peer-defaults")?, defaults("source-defaults")?);
    let oracle = file.take("oracle");
    if let (None, Some(provider)) = (&oracle, file.get("provider")) {
        return Err(provider.error("live providers need an [oracle] section"));
    }
    let providers = take_providers(&mut file)?;
    let sources = file.tables("source")?;
    let peers = file.require("peer")?.tables()?;
    let settings = take_settings(&mut file, peers.len())?;
    file.finish()?;

    let sources = sources.into_iter().map(|entry| member(Role::Source, entry));
    let peers = peers.into_iter().map(|entry| member(Role::Peer, entry));
    let members = sources.chain(peers).collect::<Result<_, _>>()?;
    let cluster = Cluster {
        peer_defaults,
        source_defaults,
        providers,
        ..Cluster::new(path, settings, operator, members)?
    };
    match oracle {
        Some(section) => oracle::read(cluster, &section),
        None => Ok(cluster),
    }
}

fn member(role: Role, mut flags: Table) -> Result<Member, ConfigError> {
    // A lone source need not be numbered.
    let id = if role == Role::Source { flags.take("id") } else { Some(flags.require("id")?) };
    let (address, public_key) = (flags.require("address")?, flags.require("public-key")?);
    let number = id.as_ref().map_or(Ok(1), |id| id.parse_with(parse_count))?;
    let mut member = Member::new(role, number, address.parse()?, public_key.parse()?);
    if let Some(listen) = flags.get("listen").filter(|listen| listen.text() != Ok("stdin")) {
        let bad = |_| "expected an IP address and a port, such as 0.0.0.0:7001 or [::]:7001";
        member.listen = Some(listen.parse_with(|text| text.parse().map_err(bad))?);
    }
    if role == Role::Source {
        member.label = flags.value_with("name", check_name)?;
    }
    member.written = Some(Written {
        id: id.as_ref().map_or(flags.place(), Entry::place).clone(),
        address: address.place().clone(),
        public_key: public_key.place().clone(),
        flags,
    });
    Ok(member)
}

/// Takes the protocol and its budget out of a table: `protocol`, `faults`, `liars`,
/// `max-message`, `scaled-chunks`, and one of `epsilon`, `segments` and `paper-constants`.
pub fn take_settings(table: &mut Table, peers: usize) -> Result<Settings, ConfigError> {
    let blamed = ["faults", "liars", "protocol"].iter().find_map(|key| table.get(key));
    let blamed = blamed.map_or(table.place(), Entry::place).clone();
    let mut settings = Settings::new(
        table.value("protocol")?.unwrap_or_default(),
        peers,
        table.value_with("faults", parse_count)?,
        table.value_with("liars", parse_count)?,
    )
    .map_err(|error| blamed.error(error))?;

    if let Some(entry) = table.take("max-message") {
        let bytes = entry.parse_with(parse_size)?.try_into().unwrap_or(usize::MAX);
        settings = settings.with_max_message_bytes(bytes).map_err(|error| entry.error(error))?;
    }

    if let Some(entry) = table.take("scaled-chunks") {
        settings = settings.with_scaled_chunks(entry.parse_with(parse_switch)?);
    }

    let mut choices = Vec::new();
    if let Some(entry) = table.take("epsilon") {
        choices.push((Segmenting::ExactTails { epsilon: entry.parse()? }, entry));
    }
    if let Some(entry) = table.take("segments") {
        choices.push((Segmenting::Count(entry.parse_with(parse_count)?), entry));
    }
    if let Some(entry) = table.take("paper-constants")
        && entry.parse_with(parse_switch)?
    {
        choices.push((Segmenting::Paper, entry));
    }
    match &choices[..] {
        [] => Ok(settings),
        [(choice, entry)] => settings.with_segmenting(*choice).map_err(|error| entry.error(error)),
        [(_, first), (_, second), ..] => {
            Err(second.error(format_args!("it cannot be used with `{}`; keep one", first.key())))
        }
    }
}
