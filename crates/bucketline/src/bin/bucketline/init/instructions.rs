//! What `init` tells the user to do next: each member's address, key and command.

use bucketline_console::{
    output::shell_word,
    table::{Align::Left, TextTable},
};
use bucketline_node::cluster::{Cluster, Member, Role};

/// With `is_local`, every member runs where `init` did, and nothing is copied.
pub(super) fn next_steps(cluster: &Cluster, is_local: bool, shares_a_host: bool) -> String {
    let path = if is_local { cluster.path().to_string_lossy() } else { Cluster::FILE_NAME.into() };
    let config = shell_word(&path);
    let mut table =
        TextTable::new([("member", Left), ("address", Left), ("key", Left), ("command", Left)]);
    for member in cluster.sources().iter().chain(cluster.peers()) {
        table.row([
            member.to_string(),
            member.address().to_string(),
            format!("{}.key", member.name()),
            command(cluster, member, &config),
        ]);
    }
    let mut text = String::from(if is_local {
        "Start these in any order:"
    } else {
        "On each machine, put cluster.toml and only that member's key in one directory, open the\n\
         member's port to the others, and start it there:"
    });
    text += &format!("\n\n{table}\n\n");
    if let (true, [source, ..]) = (shares_a_host, cluster.sources()) {
        text += &format!(
            "The source server runs on {} too, since --hosts has no host for it. Name one first, \
             or\nuse --sources 0 if the peers read a URL.\n",
            source.address().host()
        );
    }
    let request = if cluster.oracle().is_some() { "oracle round 1" } else { "get NAME" };
    text + &format!("Then, where operator.key is: bucketline {request} --config {config}")
}

fn command(cluster: &Cluster, member: &Member, config: &str) -> String {
    let (role, id) = (member.role(), member.id());
    let rest = match role {
        Role::Source if cluster.oracle().is_some() => "--table CSV".into(),
        Role::Source => "--dir DIR".into(),
        Role::Peer if cluster.source_names().is_empty() => {
            format!("--data-dir data-{id} --source URL")
        }
        Role::Peer => format!("--data-dir data-{id}"),
    };
    format!("bucketline-{role} --config {config} --id {id} {rest}")
}
