//! Peers and source servers, as the cluster file lists them.

use std::{
    collections::HashMap,
    fmt,
    net::{SocketAddr, TcpListener},
    path::Path,
};

use bucketline_net::{PublicKey, SecretKey};

use super::{Address, ConfigError, Place, Table, values::check_name};

/// What a member does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Role {
    /// It serves the data.
    Source,
    /// It downloads the data.
    Peer,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Source => "source",
            Self::Peer => "peer",
        })
    }
}

impl Role {
    /// What files that belong to this member are called: `peer-3`, `source`, `source-2`.
    pub fn name(self, id: usize) -> String {
        if (self, id) == (Self::Source, 1) { self.to_string() } else { format!("{self}-{id}") }
    }
}

/// A peer or a source server. It prints as `peer 3`.
#[derive(Clone, Debug)]
pub struct Member {
    role: Role,
    id: usize,
    address: Address,
    public_key: PublicKey,
    pub(super) listen: Option<SocketAddr>,
    pub(super) label: Option<String>,
    pub(super) written: Option<Written>,
}

/// What is known only of a member that was read from a file.
#[derive(Clone, Debug)]
pub(super) struct Written {
    pub(super) flags: Table,
    pub(super) id: Place,
    pub(super) address: Place,
    pub(super) public_key: Place,
}

impl Member {
    /// A member that the others reach at `address`. Ids count from 1 within each role.
    pub fn new(role: Role, id: usize, address: Address, public_key: PublicKey) -> Self {
        Self { role, id, address, public_key, listen: None, label: None, written: None }
    }

    /// Makes it listen on `listen`, whatever address the others dial.
    #[must_use]
    pub fn with_listen(self, listen: Option<SocketAddr>) -> Self {
        Self { listen, ..self }
    }

    /// Gives a source the `name` that an oracle's messages call it by, such as its provider's.
    pub fn with_label(self, label: &str) -> Result<Self, ConfigError> {
        let label = check_name(label).map_err(|why| ConfigError(format!("{self}: {why}")))?;
        Ok(Self { label: (self.role == Role::Source).then_some(label), ..self })
    }

    /// The `name` in a source's entry.
    pub fn label(&self) -> Option<&str> {
        self.label.as_deref()
    }

    /// Whether it is a peer or a source.
    pub fn role(&self) -> Role {
        self.role
    }

    /// Its number, counted from 1.
    pub fn id(&self) -> usize {
        self.id
    }

    /// See [`Role::name`].
    pub fn name(&self) -> String {
        self.role.name(self.id)
    }

    /// What the others dial.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Its identity.
    pub fn public_key(&self) -> PublicKey {
        self.public_key
    }

    /// The flags in its own entry, `listen` among them.
    pub fn flags(&self) -> Option<&Table> {
        self.written.as_ref().map(|written| &written.flags)
    }

    /// Opens its listening socket, in blocking mode: on `listen`, else on its entry's `listen`,
    /// else on its own port, of loopback if that is its address and of every interface if not.
    pub fn bind(&self, listen: Option<SocketAddr>) -> Result<TcpListener, ConfigError> {
        let choices =
            listen.or(self.listen).map_or_else(|| self.address.default_listen(), |one| vec![one]);
        TcpListener::bind(&choices[..]).map_err(|error| {
            ConfigError(format!(
                "{self} cannot listen on {}: {error}; free that port, or change its `address` or \
                 `listen`",
                choices[choices.len() - 1]
            ))
        })
    }

    /// Reads its secret key from `path`, and refuses any other.
    pub fn load_key(&self, path: &Path) -> Result<SecretKey, ConfigError> {
        let key = SecretKey::load(path).map_err(|error| ConfigError(format!("{self}: {error}")))?;
        if key.public() != self.public_key {
            return Err(ConfigError(format!(
                "{} is the wrong key for {self}: its public half is {}, and the cluster file \
                 says {}",
                path.display(),
                key.public(),
                self.public_key
            )));
        }
        Ok(key)
    }

    fn error(&self, at: fn(&Written) -> &Place, message: String) -> ConfigError {
        match &self.written {
            Some(written) => at(written).error(message),
            None => ConfigError(message),
        }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.role, self.id)
    }
}

/// Refuses ids that are not 1 to k within a role, and any shared address or key. A shared key
/// would let one machine count twice, or act as the operator.
pub(super) fn check(members: &[Member], operator: Option<PublicKey>) -> Result<(), ConfigError> {
    let peers = members.iter().filter(|member| member.role == Role::Peer).count();
    let (mut ids, mut addresses, mut keys) = (HashMap::new(), HashMap::new(), HashMap::new());
    for member in members {
        let Member { role, id, address, public_key, .. } = member;
        let count = if *role == Role::Peer { peers } else { members.len() - peers };
        if !(1..=count).contains(id) {
            let message = format!("the ids of {count} {role}s must be 1 to {count}, not {id}");
            return Err(member.error(|at| &at.id, message));
        }
        if ids.insert((role, id), member).is_some() {
            return Err(
                member.error(|at| &at.id, format!("duplicate id: {member} is listed twice"))
            );
        }
        if let Some(first) = addresses.insert(address, member) {
            let message = format!("duplicate address: {first} and {member} are both at {address}");
            return Err(member.error(|at| &at.address, message));
        }
        let holder = keys.insert(public_key, member).map(Member::to_string);
        if let Some(first) =
            holder.or((operator == Some(*public_key)).then(|| "the operator".into()))
        {
            let message = format!(
                "duplicate key: {first} and {member} have the same one; `bucketline keygen` makes \
                 another"
            );
            return Err(member.error(|at| &at.public_key, message));
        }
    }
    Ok(())
}
