//! What Slurm, `mpirun` or a Kubernetes indexed Job tells a task through its variables.

/// A task's place in its job. Whatever the launcher does not say is left at its default.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Task {
    /// What messages call the launcher.
    pub(super) launcher: &'static str,
    /// The same for every task of this job, and for no other job.
    pub(super) job: Option<String>,
    pub(super) hosts: Option<HostSource>,
    /// This machine's name in `hosts`.
    pub(super) host: Option<String>,
    /// Its number among all tasks, from 0.
    pub(super) rank: Option<usize>,
    /// How many tasks the job has.
    pub(super) tasks: Option<usize>,
    /// How many of them are on this machine.
    pub(super) local_tasks: Option<usize>,
}

/// Where a launcher keeps its job's machines.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum HostSource {
    List(String),
    File(String),
}

impl Task {
    /// The task that this process is, if a launcher started it.
    pub(super) fn detect(variable: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let text = |names: &[&str]| {
            names.iter().find_map(|name| variable(name).filter(|value| !value.is_empty()))
        };
        let number = |names: &[&str]| text(names)?.trim().parse::<usize>().ok();

        // First, because inside a Slurm allocation the step's variables describe MPI's own daemons.
        if let Some(local) = number(&["OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"]) {
            let tasks = number(&["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"]);
            let allocation = text(&["SLURM_JOB_NODELIST"])
                .map(HostSource::List)
                .or_else(|| text(&["PBS_NODEFILE"]).map(HostSource::File));
            return Some(Self {
                launcher: "mpirun",
                job: text(&["PMIX_NAMESPACE", "SLURM_JOB_ID", "PBS_JOBID"]),
                hosts: allocation.filter(|_| tasks > Some(local)),
                host: text(&["SLURMD_NODENAME"]),
                rank: number(&["OMPI_COMM_WORLD_RANK", "PMI_RANK"]),
                tasks,
                local_tasks: Some(local),
            });
        }
        // A batch script has a job's variables but no step's, and runs on one machine only.
        if let Some(nodes) = text(&["SLURM_STEP_NODELIST"]) {
            let job = text(&["SLURM_JOB_ID", "SLURM_JOBID"]).unwrap_or_default();
            let step = text(&["SLURM_STEP_ID", "SLURM_STEPID"]).unwrap_or_default();
            let counts = text(&["SLURM_STEP_TASKS_PER_NODE"]).zip(number(&["SLURM_NODEID"]));
            return Some(Self {
                launcher: "srun",
                job: Some(format!("{job}.{step}")),
                hosts: Some(HostSource::List(nodes)),
                host: text(&["SLURMD_NODENAME"]),
                rank: number(&["SLURM_PROCID"]),
                tasks: number(&["SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"]),
                local_tasks: counts.and_then(|(counts, node)| tasks_on_node(&counts, node)),
            });
        }
        let rank = Some(number(&["JOB_COMPLETION_INDEX"])?);
        Some(Self { launcher: "an indexed Job", rank, ..Self::default() })
    }
}

/// The count for `node` in Slurm's notation, where `2(x3),1` is three nodes of 2 and one of 1.
fn tasks_on_node(counts: &str, mut node: usize) -> Option<usize> {
    for group in counts.split(',') {
        let (tasks, nodes) = group.trim_end_matches(')').split_once("(x").unwrap_or((group, "1"));
        match node.checked_sub(nodes.parse().ok()?) {
            Some(later) => node = later,
            None => return tasks.parse().ok(),
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn detect(variables: &str) -> Option<Task> {
        Task::detect(|name| {
            let mut all = variables.split(' ').filter_map(|pair| pair.split_once('='));
            all.find(|(found, _)| *found == name).map(|(_, value)| value.into())
        })
    }

    const BATCH: &str = "SLURM_JOB_ID=7 SLURM_JOB_NODELIST=n[1-4] SLURM_PROCID=0";

    #[test]
    fn a_step_uses_its_own_nodes_and_a_batch_script_is_alone() {
        assert_eq!(detect(BATCH), None);
        let step = "SLURM_STEP_NODELIST=n[2,4] SLURM_STEP_ID=3 SLURM_NODEID=1 SLURMD_NODENAME=n4";
        let task = detect(&format!("{BATCH} {step} SLURM_STEP_TASKS_PER_NODE=3,2")).unwrap();
        assert_eq!(task.hosts, Some(HostSource::List("n[2,4]".into())));
        assert_eq!((task.job.unwrap(), task.host.unwrap()), ("7.3".into(), "n4".into()));
        assert_eq!(task.local_tasks, Some(2));
    }

    #[test]
    fn mpirun_uses_the_allocation_only_if_it_leaves_this_machine() {
        let hosts = |size| {
            let mpi = format!("OMPI_COMM_WORLD_LOCAL_SIZE=2 OMPI_COMM_WORLD_SIZE={size}");
            detect(&format!("{BATCH} SLURM_STEP_NODELIST=n[2-4] {mpi}")).unwrap().hosts
        };
        assert_eq!(hosts(8), Some(HostSource::List("n[1-4]".into())));
        assert_eq!(hosts(2), None);
    }

    #[test]
    fn counts_of_tasks_are_read_by_node() {
        let counts = [0, 1, 2, 3, 4].map(|node| tasks_on_node("2(x2),5,1(x1)", node));
        assert_eq!(counts, [Some(2), Some(2), Some(5), Some(1), None]);
        assert_eq!(tasks_on_node("2(x", 0), None);
    }
}
