//! What goes wrong in a run: each peer's faults, and events in order.

use std::{collections::BTreeSet, fmt, time::Duration};

use bucketline_console::units;
use bucketline_node::cluster::{ConfigError, Entry, Role, parse_count};
use bucketline_protocol::{Fault, PeerId, Settings};

/// One process of a cluster. It prints as `peer 3`, `source` or `source 2`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub enum Node {
    /// Counted from 1.
    Source(usize),
    Peer(PeerId),
}

impl Node {
    /// Its role and id in the cluster file.
    pub fn member(self) -> (Role, usize) {
        match self {
            Self::Source(id) => (Role::Source, id),
            Self::Peer(id) => (Role::Peer, id.number()),
        }
    }

    /// What its files are called: `peer-3`.
    pub fn name(self) -> String {
        let (role, id) = self.member();
        role.name(id)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name().replace('-', " "))
    }
}

/// The peers that `text` names among `peers`: `3`, `5-7` or `1,4`.
pub fn parse_peers(text: &str, peers: usize) -> Result<Vec<PeerId>, String> {
    Ok(parse_ids(text, Role::Peer, peers)?.into_iter().filter_map(PeerId::from_number).collect())
}

/// The peers that an entry of a scenario file names.
pub(super) fn peer_list(entry: &Entry, peers: usize) -> Result<BTreeSet<PeerId>, ConfigError> {
    let mut ids = BTreeSet::new();
    for text in entry.texts()? {
        ids.extend(parse_peers(text, peers).map_err(|why| entry.error(why))?);
    }
    Ok(ids)
}

/// The ids that `text` names among `count` members of any role.
pub fn parse_ids(text: &str, role: Role, count: usize) -> Result<Vec<usize>, String> {
    let id = |text: &str| match parse_count(text) {
        Ok(id) if (1..=count).contains(&id) => Ok(id),
        Ok(id) => Err(format!("there is no {role} {id}: the ids are 1 to {count}")),
        Err(_) => {
            Err(format!("{:?} is not a {role}'s id; write it like 3, 5-7 or 1,4", text.trim()))
        }
    };
    let mut ids = Vec::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = id(first)?..=id(last)?;
        if range.is_empty() {
            return Err(format!("the range {} runs backwards", part.trim()));
        }
        ids.extend(range);
    }
    Ok(ids)
}

/// Something done to a node from outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Kill,
    /// Kills it if need be, and starts it again with the same flags and files.
    Restart,
    Pause,
    Resume,
    /// Lets nothing pass between it and any other node.
    Cut,
    Heal,
}

impl Action {
    pub const ALL: [Self; 6] =
        [Self::Kill, Self::Restart, Self::Pause, Self::Resume, Self::Cut, Self::Heal];

    /// Its key in a scenario file.
    pub fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Restart => "restart",
            Self::Pause => "pause",
            Self::Resume => "resume",
            Self::Cut => "cut",
            Self::Heal => "heal",
        }
    }
}

/// What an event waits for, once the one before it has happened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    /// This long since the launch.
    Time(Duration),
    /// Some peer that does not lie holds this percentage of the data.
    Progress(f64),
    /// This long since the event before.
    After(Duration),
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Time(time) => write!(f, "at {}", units::duration(time)),
            Self::Progress(percent) => write!(f, "at {percent}%"),
            Self::After(time) => write!(f, "after {}", units::duration(time)),
        }
    }
}

/// One `[[event]]`. It prints as `kill peer 3 at 40%`.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub trigger: Trigger,
    pub action: Action,
    pub nodes: Vec<Node>,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = bucketline_console::output::list(&self.nodes);
        write!(f, "{} {nodes} {}", self.action.name(), self.trigger)
    }
}

/// What the events so far have done to a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub killed: bool,
    pub paused: bool,
    pub cut: bool,
}

impl Condition {
    /// The condition after `action`, or why that makes no sense now.
    pub fn after(self, action: Action) -> Result<Self, &'static str> {
        match action {
            Action::Kill | Action::Pause if self.killed => Err("it is killed by then"),
            Action::Pause if self.paused => Err("it is paused by then"),
            Action::Resume if !self.paused => Err("no earlier event leaves it paused"),
            Action::Cut if self.cut => Err("it is cut off by then"),
            Action::Heal if !self.cut => Err("no earlier event leaves it cut off"),
            Action::Kill => Ok(Self { killed: true, paused: false, ..self }),
            Action::Restart => Ok(Self { killed: false, paused: false, ..self }),
            Action::Pause | Action::Resume => Ok(Self { paused: !self.paused, ..self }),
            Action::Cut | Action::Heal => Ok(Self { cut: !self.cut, ..self }),
        }
    }

    pub fn is_well(self) -> bool {
        self == Self::default()
    }
}

/// Each peer's faults, and the events.
#[derive(Clone, Debug)]
pub struct Script {
    /// By peer.
    faults: Vec<Vec<Fault>>,
    steps: Vec<Step>,
    /// Faulty peers that the run must wait for all the same.
    pub also_awaited: BTreeSet<PeerId>,
    /// When to call the run failed.
    pub timeout: Option<Duration>,
}

impl Script {
    /// A script in which all is well.
    pub fn new(peers: usize) -> Self {
        let faults = vec![Vec::new(); peers];
        Self { faults, steps: Vec::new(), also_awaited: BTreeSet::new(), timeout: None }
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> + Clone + use<> {
        PeerId::all(self.faults.len())
    }

    /// Adds the fault of a `--fault ID=SPEC` flag.
    pub fn add_fault_flag(&mut self, text: &str) -> Result<(), String> {
        let mut add = || {
            let (ids, spec) = text.split_once('=').ok_or("write it as ID=SPEC, such as 3=crash")?;
            let ids = parse_peers(ids, self.faults.len())?;
            self.add_fault(&ids, spec.parse::<Fault>().map_err(|error| error.to_string())?);
            Ok(())
        };
        add().map_err(|why: String| format!("--fault {}: {why}", text.escape_debug()))
    }

    pub fn add_fault(&mut self, peers: &[PeerId], fault: Fault) {
        for peer in peers {
            let faults = &mut self.faults[peer.index()];
            if !faults.contains(&fault) {
                faults.push(fault);
            }
        }
    }

    /// Adds the next event, unless it makes no sense after the others.
    pub fn add_step(&mut self, step: Step) -> Result<(), String> {
        for &node in &step.nodes {
            let refuse = |why| format!("cannot {} {node}: {why}", step.action.name());
            self.last_condition(node).after(step.action).map_err(refuse)?;
        }
        self.steps.push(step);
        Ok(())
    }

    pub fn faults(&self, peer: PeerId) -> &[Fault] {
        &self.faults[peer.index()]
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// The nodes that some event does `action` to.
    pub fn targets(&self, action: Action) -> BTreeSet<Node> {
        let steps = self.steps.iter().filter(|step| step.action == action);
        steps.flat_map(|step| step.nodes.clone()).collect()
    }

    fn last_condition(&self, node: Node) -> Condition {
        let steps = self.steps.iter().filter(|step| step.nodes.contains(&node));
        steps.fold(Condition::default(), |now, step| now.after(step.action).unwrap_or(now))
    }

    pub fn lies(&self, peer: PeerId) -> bool {
        self.faults(peer).iter().any(|fault| fault.is_lie())
    }

    /// Whether it has a fault, or the events leave it down. One that comes back is honest.
    pub fn is_faulty(&self, peer: PeerId) -> bool {
        !self.faults(peer).is_empty() || !self.last_condition(Node::Peer(peer)).is_well()
    }

    /// Whether it is at worst late, which every protocol bears in any number.
    fn is_live(&self, peer: PeerId) -> bool {
        let delays = |fault| matches!(fault, Fault::Slow(_) | Fault::Drip | Fault::ResetLinks(_));
        self.faults(peer).iter().copied().all(delays)
            && self.last_condition(Node::Peer(peer)).is_well()
    }

    /// The peers that must finish: the honest ones or, if all are faulty, those that are only late.
    pub fn awaited(&self) -> BTreeSet<PeerId> {
        let nobody_honest = self.peers().all(|peer| self.is_faulty(peer));
        let counts = |&peer: &PeerId| !self.is_faulty(peer) || nobody_honest && self.is_live(peer);
        self.peers().filter(counts).chain(self.also_awaited.iter().copied()).collect()
    }

    /// Refuses a script that leaves nobody to check.
    pub fn check(&self) -> Result<(), &'static str> {
        if self.awaited().is_empty() {
            return Err("every peer crashes or lies, so there is no output to check; spare one");
        }
        Ok(())
    }

    /// Warns if more goes wrong than `settings` allow for.
    pub fn warn_if_over_budget(&self, settings: Settings, has_digest: bool) {
        let liars = self.peers().filter(|&peer| self.lies(peer)).count();
        let faulty = self.peers().filter(|&peer| !self.is_live(peer)).count();
        let (max_liars, max_faults) = (settings.max_liars(), settings.max_faults());
        if liars > max_liars && !has_digest {
            tracing::warn!(
                "the liar budget is exceeded: --liars is {max_liars} and {liars} will lie, so \
                 outputs may be wrong"
            );
        }
        if faulty > max_faults {
            tracing::warn!(
                "the fault budget is exceeded: --faults is {max_faults} and {faulty} will fail, \
                 so the others may wait for --give-up-after and then read the rest themselves"
            );
        }
    }
}
