//! Taking up a new cluster file while running.
//!
//! The file is polled, since that works alike for an editor, `scp` and a Kubernetes volume. A member
//! finds itself in the new file by its key, or by its address if the key has been replaced.

use std::{
    ffi::OsString,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use bucketline_net::SecretKey;
use bucketline_node::cluster::{Cluster, Member, Role};
use tracing::{info, warn};

use crate::{flag_layers, member_args::MemberArgs};

const POLL: Duration = Duration::from_millis(400);
/// How long a file that does not list this member's key is borne: the key may be on its way.
const KEY_LIMIT: Duration = Duration::from_secs(10);

/// The flags of a program that can take up a new cluster file.
pub(crate) trait Flags: clap::Parser {
    const ROLE: Role;

    /// Its `--id`, and its other flags as a member.
    fn member(&self) -> (usize, &MemberArgs);
}

/// All that a member starts from.
pub(crate) struct Setup<A> {
    pub(crate) args: A,
    pub(crate) cluster: Cluster,
    /// It differs from `--id` if a removal has renumbered this peer.
    pub(crate) id: usize,
    pub(crate) key: SecretKey,
}

/// The id that the daemon which `flag`s describe has now. Removing a peer gives its id to the last
/// one, whose command line still has its old id and the key that went with it.
pub(crate) fn present_id(
    cluster: &Cluster,
    id: usize,
    flag: &dyn Fn(&str) -> Option<OsString>,
) -> usize {
    let path = flag("key").map_or_else(|| cluster.key_path(&Role::Peer.name(id)), PathBuf::from);
    let key = flag("output").is_none().then(|| SecretKey::load(path).ok()).flatten();
    let holder = key.and_then(|key| holder(cluster, Role::Peer, &key));
    holder.map_or(id, |holder| holder.id().min(id))
}

fn holder<'a>(cluster: &'a Cluster, role: Role, key: &SecretKey) -> Option<&'a Member> {
    cluster.members(role).iter().find(|member| member.public_key() == key.public())
}

impl<A: Flags> Setup<A> {
    pub(crate) fn new(args: A, cluster: Cluster, id: usize) -> anyhow::Result<Self> {
        let (given_id, flags) = args.member();
        let member = cluster.member(A::ROLE, id)?;
        let by_old_id = || member.load_key(&cluster.key_path(&A::ROLE.name(given_id)));
        let key = match flags.secret_key(&cluster, member) {
            Err(error) if id != given_id => by_old_id().map_err(|_| error)?,
            key => key?,
        };
        if id != given_id {
            warn!("the cluster file lists this key as {member}'s, so --id {given_id} runs as that");
        }
        Ok(Self { args, cluster, id, key })
    }

    pub(crate) fn member(&self) -> &Member {
        &self.cluster.members(A::ROLE)[self.id - 1]
    }

    /// This member's entry in `cluster`.
    fn find_in<'a>(&self, cluster: &'a Cluster) -> Option<&'a Member> {
        successor(self.member(), &self.cluster, cluster)
    }

    /// What the file says now.
    fn reread(&self) -> anyhow::Result<Reread<A>> {
        let choose = |cluster: &Cluster, _, _: &dyn Fn(&str) -> Option<OsString>| {
            self.find_in(cluster).map_or(1, Member::id)
        };
        let (args, cluster, id) = flag_layers::try_parse::<A>(A::ROLE, &choose)?;
        Ok(match self.find_in(&cluster).map(Member::public_key) {
            None => Reread::Removed,
            Some(public) if public == self.key.public() => {
                Reread::Member(Box::new(Self { args, cluster, id, key: self.key.clone() }))
            }
            Some(_) => Self::new(args, cluster, id)
                .map_or_else(Reread::NoKey, |it| Reread::Member(it.into())),
        })
    }
}

/// The entry in `after` of one who was `member` in `before`: the one with its key, or else the one
/// at its address with a key that is new.
pub(crate) fn successor<'a>(
    member: &Member,
    before: &Cluster,
    after: &'a Cluster,
) -> Option<&'a Member> {
    let entries = || after.members(member.role()).iter();
    let is_new = |it: &Member| {
        before.members(member.role()).iter().all(|old| old.public_key() != it.public_key())
    };
    let by_key = entries().find(|it| it.public_key() == member.public_key());
    by_key.or_else(|| entries().find(|it| it.address() == member.address() && is_new(it)))
}

enum Reread<A> {
    Member(Box<Setup<A>>),
    NoKey(anyhow::Error),
    Removed,
}

/// Watches a cluster file.
pub(crate) struct Watcher {
    path: PathBuf,
    /// The text that was last acted on.
    seen: Option<Vec<u8>>,
}

impl Watcher {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        let (path, seen) = (cluster.path().to_owned(), std::fs::read(cluster.path()).ok());
        // It may have changed since it was loaded.
        let is_same = Cluster::load(&path).is_ok_and(|now| now.to_toml() == cluster.to_toml());
        Self { path, seen: seen.filter(|_| is_same) }
    }

    /// Waits for a new file that can be used, and gives `None` if it has removed this member.
    pub(crate) async fn next<A: Flags>(
        &mut self,
        setup: &Setup<A>,
    ) -> anyhow::Result<Option<Setup<A>>> {
        let (mut last, mut since) = (None, Instant::now());
        loop {
            tokio::time::sleep(POLL).await;
            let text = tokio::fs::read(&self.path).await.ok();
            // A file that is being copied may be valid though it lacks its last members.
            if std::mem::replace(&mut last, text.clone()) != text {
                since = Instant::now();
                continue;
            }
            if text.is_none() || text == self.seen {
                continue;
            }
            match setup.reread() {
                Ok(Reread::Member(next)) => {
                    self.seen = text;
                    let peers = next.cluster.peers().len();
                    info!(
                        "taking up the new cluster file, as {} with {peers} peers",
                        next.member()
                    );
                    return Ok(Some(*next));
                }
                Ok(_) if since.elapsed() < KEY_LIMIT => {}
                Ok(Reread::Removed) => {
                    info!("{} is no longer in the cluster file", setup.member());
                    return Ok(None);
                }
                Ok(Reread::NoKey(error)) => {
                    return Err(anyhow!(
                        "the cluster file has a new key for this member, but {error:#}"
                    ));
                }
                Err(error) => {
                    warn!("keeping the last cluster file, since the new one is wrong: {error:#}");
                    self.seen = text;
                }
            }
        }
    }
}
