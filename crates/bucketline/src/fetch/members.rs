//! Which machines take part in a fetch, and which of them this one is.

use std::{
    collections::HashSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket},
    path::Path,
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use bucketline_node::cluster::{HostEntry, parse_hosts};
use bucketline_oracle::text::read_config;
use futures_util::{StreamExt, stream};
use tokio::{net::lookup_host, time::timeout};
use tracing::warn;

use super::scheduler::{HostSource, Task};

/// Enough to get through a thousand names quickly, and no storm for the name server.
const LOOKUPS_AT_ONCE: usize = 32;
/// Two of the resolver's usual tries.
const LOOKUP_LIMIT: Duration = Duration::from_secs(10);

/// The machines of a fetch.
#[derive(Debug)]
pub(super) struct Members {
    /// In order of id, each once.
    pub(super) hosts: Vec<HostEntry>,
    /// The ids that this process may take. There are several if a machine is listed with several
    /// ports or addresses.
    pub(super) own_ids: Vec<usize>,
    /// How many other tasks on this machine are known to want the same data.
    pub(super) other_tasks: usize,
}

impl Members {
    /// The members that `--hosts` or the launcher names, or none if this process is alone.
    pub(super) async fn find(
        hosts: Option<&str>,
        id: Option<usize>,
        task: Option<&Task>,
    ) -> anyhow::Result<Option<Self>> {
        let Some(listed) = list(hosts, task)? else {
            anyhow::ensure!(id.is_none_or(|id| id == 1), "--id needs --hosts");
            return Ok(None);
        };
        let places = match id {
            Some(id) if (1..=listed.len()).contains(&id) => vec![id - 1],
            Some(id) => bail!("there is no --id {id}: the ids are 1 to {}", listed.len()),
            None => own_places(&listed, task).await?,
        };
        let repeats = listed.iter().filter(|entry| **entry == listed[places[0]]).count();
        let own: HashSet<_> = places.iter().map(|&place| &listed[place]).collect();
        let mut seen = HashSet::new();
        let hosts = Vec::from_iter(listed.iter().filter(|entry| seen.insert(*entry)).cloned());
        let own_ids = (1..).zip(&hosts).filter(|(_, entry)| own.contains(entry)).map(|(id, _)| id);

        let machine = &listed[places[0]].host;
        let has_one_port = hosts.iter().filter(|entry| entry.host == *machine).count() == 1;
        let tasks = task.and_then(|task| task.local_tasks).or(id.map(|_| repeats));
        let tasks = tasks.filter(|_| has_one_port && own.len() == 1).unwrap_or(1);
        Ok(Some(Self { own_ids: own_ids.collect(), hosts, other_tasks: tasks.saturating_sub(1) }))
    }
}

fn list(hosts: Option<&str>, task: Option<&Task>) -> anyhow::Result<Option<Vec<HostEntry>>> {
    let parse = |text: &str| parse_hosts(text).map_err(|why| anyhow!(why));
    let read = |path: &str| parse(&read_config(Path::new(path))?).with_context(|| path.to_owned());
    let listed = match (hosts, task) {
        (Some(hosts), _) => match hosts.strip_prefix('@') {
            Some(path) => read(path),
            None if hosts.contains('/') && !hosts.contains("://") => read(hosts),
            None if Path::new(hosts).is_file() => read(hosts),
            None => parse(hosts),
        }
        .context("--hosts"),
        (None, Some(Task { hosts: Some(source), launcher, .. })) => match source {
            HostSource::List(list) => parse(list),
            HostSource::File(path) => read(path),
        }
        .with_context(|| format!("the hosts of {launcher}")),
        (None, Some(task)) if task.tasks.is_some() && task.tasks == task.local_tasks => {
            parse("127.0.0.1")
        }
        (None, Some(Task { launcher, local_tasks, .. })) => {
            warn!("{launcher} does not name its machines, so they share nothing; give --hosts");
            if local_tasks.is_none_or(|tasks| tasks == 1) {
                return Ok(None);
            }
            parse("127.0.0.1")
        }
        (None, None) => return Ok(None),
    };
    listed.map(Some)
}

/// The positions in `listed` that may be this process. There is at least one.
async fn own_places(listed: &[HostEntry], task: Option<&Task>) -> anyhow::Result<Vec<usize>> {
    let rank = task.and_then(|task| match task.tasks {
        Some(tasks) if tasks != listed.len() => None,
        _ => task.rank.filter(|&rank| rank < listed.len()),
    });
    let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname");
    let hostname = hostname.or_else(|_| std::env::var("HOSTNAME")).unwrap_or_default();
    let hostname = hostname.trim().to_lowercase();
    let name = task.and_then(|task| task.host.as_deref()).map(str::to_lowercase);
    let by_name = name.iter().chain([&hostname]).find_map(|name| named(listed, name));
    let found = match by_name {
        Some(places) => places,
        None => with_own_address(listed).await,
    };
    match rank {
        Some(rank) if found.is_empty() || found.contains(&rank) => Ok(vec![rank]),
        _ if !found.is_empty() => Ok(found),
        _ => bail!(
            "this machine, {hostname}, has none of the names or addresses in the list of hosts{}; \
             add it, or say which it is with --id",
            match listed {
                [only] => format!(" ({} is not a file either)", only.host),
                _ => String::new(),
            }
        ),
    }
}

/// The entries that are called `name`, with or without a domain, unless that fits several hosts.
/// This needs no name server, which may not know a new pod yet.
fn named(listed: &[HostEntry], name: &str) -> Option<Vec<usize>> {
    let extends =
        |long: &str, short| long.strip_prefix(short).is_some_and(|it| it.starts_with('.'));
    let fits =
        |host: &str| host == name || extends(host, name) || name.starts_with(&format!("{host}."));
    let places = Vec::from_iter((0..listed.len()).filter(|&place| fits(&listed[place].host)));
    let first = &listed[*places.first()?].host;
    places.iter().all(|&place| listed[place].host == *first).then_some(places)
}

async fn with_own_address(listed: &[HostEntry]) -> Vec<usize> {
    let is_own = async |place: usize| {
        let addresses = timeout(LOOKUP_LIMIT, lookup_host((listed[place].host.as_str(), 0))).await;
        addresses.ok()?.ok()?.any(|address| is_own_address(address.ip())).then_some(place)
    };
    let answers = stream::iter(0..listed.len()).map(is_own).buffered(LOOKUPS_AT_ONCE);
    answers.filter_map(std::future::ready).collect().await
}

/// A route to one of the machine's own addresses starts at that address. No packet is sent.
fn is_own_address(ip: IpAddr) -> bool {
    let any: IpAddr =
        if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let start = || {
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect((ip, 1))?;
        socket.local_addr()
    };
    // A route to a second address in one subnet starts at the first, so binding is tried too.
    ip.is_loopback() || start().is_ok_and(|start| start.ip() == ip) || is_bindable(ip)
}

/// Where a machine is set to bind any address, binding proves nothing.
fn is_bindable(ip: IpAddr) -> bool {
    let family = if ip.is_ipv4() { "ipv4" } else { "ipv6" };
    let setting = std::fs::read_to_string(format!("/proc/sys/net/{family}/ip_nonlocal_bind"));
    !setting.is_ok_and(|value| value.trim() == "1") && UdpSocket::bind((ip, 0)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn find(hosts: &str, id: Option<usize>, task: Task) -> (usize, Vec<usize>, usize) {
        let members = Members::find(Some(hosts), id, Some(&task)).await.unwrap().unwrap();
        (members.hosts.len(), members.own_ids, members.other_tasks)
    }

    #[tokio::test]
    async fn a_place_comes_from_the_id_the_name_the_address_or_the_rank() {
        let none = Task::default;
        assert_eq!(find("a,a,b,b,b", Some(4), none()).await, (2, vec![2], 2));
        let named = Task { host: Some("N2".into()), local_tasks: Some(8), ..none() };
        assert_eq!(find("n[1-3].ib,n22", None, named).await, (4, vec![2], 7));
        // These addresses are set aside for examples, and nothing is sent to them.
        assert_eq!(
            find("203.0.113.1,127.0.0.1:[7001-7002]", None, none()).await,
            (3, vec![2, 3], 0)
        );
        let ranked = || Task { rank: Some(1), local_tasks: Some(1), ..none() };
        assert_eq!(find("203.0.113.[1-3]", None, ranked()).await, (3, vec![2], 0));
        assert_eq!(find("127.0.0.1,203.0.113.2", None, ranked()).await, (2, vec![1], 0));
    }
}
