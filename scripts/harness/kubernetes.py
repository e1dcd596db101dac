"""A Kubernetes of one node with real pods, as plain processes inside a sealed check."""

import json
import os
import resource
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from harness.process import require
from harness.programs import Json, Programs
from harness.sealed import (
    BRIDGE,
    HEAD,
    SUBNET,
    engine,
    make_private,
    replace_file,
    run,
    start_service,
    wait_until,
)

IMAGE = f"bucketline:check-{os.environ.setdefault('CHECK_TAG', os.urandom(6).hex())}"
# It does nothing for ever, so it is every pod's sandbox and serves as a workload too.
PAUSE = IMAGE.replace("bucketline", "pause")
PAUSE_SOURCE = """\
#include <signal.h>
#include <unistd.h>
static void leave(int number) { _exit(number != SIGTERM); }
int main(void) { signal(SIGTERM, leave); for (;;) pause(); }
"""

CGROUPS = Path("/sys/fs/cgroup")
PKI = "/etc/kubernetes/pki"
ADMIN = "/etc/kubernetes/super-admin.conf"
SOCKET = "/run/containerd/containerd.sock"

CONTAINERD = """\
version = 2
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "docker.io/library/{pause}"
restrict_oom_score_adj = true
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "{plugins}"
conf_dir = "{networks}"
"""

COREFILE = f"""\
cluster.local {{
    bind {HEAD}
    kubernetes cluster.local {{
        kubeconfig {ADMIN} kubernetes-super-admin@kubernetes
    }}
}}
. {{
    bind {HEAD}
    template ANY ANY {{
        rcode NXDOMAIN
    }}
}}
"""


def own_cgroups() -> dict[str, str]:
    """This process's path under each controller of cgroup v1."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    return {controllers: path for _, controllers, path in lines if controllers}


def prepare(programs: Programs, work: Path, stack: ExitStack) -> Sequence[object]:
    """Outside the seal: saves the images, and makes a child of each cgroup for the node to fill."""
    engine("k8s")
    require(own_cgroups(), "this check needs cgroup v1")
    (work / "pause.c").write_text(PAUSE_SOURCE)
    run("cc", "-static", "-o", work / "pause", work / "pause.c")
    run("tar", "-cf", work / "pause.tar", "-C", work, "pause")
    with ExitStack() as images:
        run("docker", "import", '--change=ENTRYPOINT ["/pause"]', work / "pause.tar", PAUSE)
        images.callback(run, "docker", "image", "rm", PAUSE)
        script = Path(__file__).resolve().parents[1] / "image"
        run("env", f"BUCKETLINE={programs.bucketline}", script, IMAGE)
        images.callback(run, "docker", "image", "rm", IMAGE)
        run("docker", "save", "--output", work / "images.tar", PAUSE, IMAGE)

    children = []
    for controllers, path in own_cgroups().items():
        parent = CGROUPS / controllers.removeprefix("name=") / path.lstrip("/")
        children.append(child := parent / work.name)
        child.mkdir()
        stack.callback(remove_cgroup, child)
        for setting in ("cpuset.cpus", "cpuset.mems"):
            if (parent / setting).exists():
                (child / setting).write_text((parent / setting).read_text())
    enter = 'while [ "$1" != -- ]; do echo $$ >"$1/cgroup.procs"; shift; done; shift; exec "$@"'
    return ["sh", "-ec", enter, "sh", *children, "--"]


def remove_cgroup(top: Path) -> None:
    # Its processes take a moment to go.
    for _ in range(100):
        for directory, _children, _files in os.walk(top, topdown=False):
            with suppress(OSError):
                Path(directory).rmdir()
        if not top.exists():
            return
        time.sleep(0.1)
    print(f"warning: the cgroup {top} is left")


def isolate(work: Path) -> None:
    """Gives the node its own cgroups and directories, and no way to change a kernel setting."""
    socket.sethostname("node")
    run("umount", "--lazy", "/sys")
    run("mount", "-t", "sysfs", "sysfs", "/sys")
    run("mount", "-t", "tmpfs", "tmpfs", CGROUPS)
    for controllers in own_cgroups():
        point = CGROUPS / controllers.removeprefix("name=")
        point.mkdir()
        options = f"none,{controllers}" if controllers.startswith("name=") else controllers
        run("mount", "-t", "cgroup", "-o", options, "cgroup", point)

    for tree in ("/proc/sys", "/proc/sys/net"):
        run("mount", "--bind", tree, tree)
    run("mount", "-o", "remount,bind,ro", "/proc/sys")
    # The kubelet insists on these, and they belong to the whole machine.
    wanted = {"kernel/panic": 10, "kernel/panic_on_oops": 1, "vm/overcommit_memory": 1}
    for setting, value in wanted.items():
        (stand_in := work / Path(setting).name).write_text(f"{value}\n")
        run("mount", "--bind", stand_in, f"/proc/sys/{setting}")

    make_private("/etc", work)
    replace_file("/etc/hosts", f"127.0.0.1 localhost\n{HEAD} node\n")
    for directory in ("/var/lib", "/var/log", "/opt"):
        (private := work / Path(directory).name).mkdir()
        run("mount", "--bind", private, directory)
    run("mount", "--make-rshared", "/")


def flags(**values: object) -> list[str]:
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]


def save(path: Path, *documents: Json) -> Path:
    """JSON is also YAML."""
    path.write_text("\n---\n".join(map(json.dumps, documents)))
    return path


def start_control_plane(stack: ExitStack, work: Path) -> None:
    version = run("kubeadm", "version", "--output=short").strip().split("-")[0].split("+")[0]
    api = {"apiVersion": "kubeadm.k8s.io/v1beta4"}
    node = {"name": "node", "criSocket": f"unix://{SOCKET}"}
    own = {"localAPIEndpoint": {"advertiseAddress": HEAD}, "nodeRegistration": node}
    config = save(
        work / "kubeadm.yaml",
        api | {"kind": "InitConfiguration"} | own,
        api | {"kind": "ClusterConfiguration", "kubernetesVersion": version},
    )
    for phase in ("certs", "kubeconfig"):
        run("kubeadm", "init", "phase", phase, "all", f"--config={config}")
    start_service(stack, work / "etcd.log", ["etcd", "--data-dir=/run/etcd"])
    server = flags(
        etcd_servers="http://127.0.0.1:2379",
        advertise_address=HEAD,
        service_cluster_ip_range="10.96.0.0/16",
        client_ca_file=f"{PKI}/ca.crt",
        tls_cert_file=f"{PKI}/apiserver.crt",
        tls_private_key_file=f"{PKI}/apiserver.key",
        service_account_issuer="https://kubernetes.default.svc.cluster.local",
        service_account_key_file=f"{PKI}/sa.pub",
        service_account_signing_key_file=f"{PKI}/sa.key",
        kubelet_client_certificate=f"{PKI}/apiserver-kubelet-client.crt",
        kubelet_client_key=f"{PKI}/apiserver-kubelet-client.key",
        kubelet_preferred_address_types="InternalIP",
    )
    start_service(stack, work / "apiserver.log", ["kube-apiserver", *server])
    wait_until("the API server", lambda: run("kubectl", "get", "--raw=/readyz"))
    client = flags(kubeconfig=ADMIN, leader_elect="false")
    start_service(stack, work / "scheduler.log", ["kube-scheduler", *client])
    # A busy machine must not make the only node look dead.
    manager = flags(root_ca_file=f"{PKI}/ca.crt", node_monitor_grace_period="10m")
    start_service(stack, work / "manager.log", ["kube-controller-manager", *client, *manager])
    (work / "Corefile").write_text(COREFILE)
    start_service(stack, work / "coredns.log", ["coredns", "-conf", work / "Corefile"])


def start_node(stack: ExitStack, work: Path) -> None:
    (networks := work / "networks").mkdir()
    pool = {"subnet": f"{SUBNET}.0/24", "rangeStart": f"{SUBNET}.10"}
    bridge = {
        "type": "bridge",
        "bridge": BRIDGE,
        "ipam": {"type": "host-local", "ranges": [[pool]]},
    }
    save(networks / "pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]})
    settings = CONTAINERD.format(pause=PAUSE, plugins=engine("k8s") / "lib/cni", networks=networks)
    (config := work / "containerd.toml").write_text(settings)
    start_service(stack, work / "containerd.log", ["containerd", "--config", config])
    wait_until("containerd", Path(SOCKET).exists)
    run("ctr", "--namespace=k8s.io", "images", "import", work / "images.tar")
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {"x509": {"clientCAFile": f"{PKI}/ca.crt"}},
        "containerRuntimeEndpoint": f"unix://{SOCKET}",
        "cgroupDriver": "cgroupfs",
        "protectKernelDefaults": True,
        "oomScoreAdj": 0,
        "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
        "failSwapOn": False,
        "clusterDNS": [HEAD],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "makeIPTablesUtilChains": False,
        "volumePluginDir": str(work / "volume-plugins"),
        "imageGCHighThresholdPercent": 100,
        "evictionHard": {"memory.available": "100Mi"},
        # How soon a pod sees a changed ConfigMap. The default is a minute.
        "syncFrequency": "10s",
    }
    config = save(work / "kubelet.yaml", kubelet)
    command = ["kubelet", *flags(config=config, kubeconfig=ADMIN, node_ip=HEAD)]
    start_service(stack, work / "kubelet.log", command)


def start(stack: ExitStack, work: Path) -> None:
    """Inside the seal: brings the cluster up, and points `kubectl` and `helm` at it."""
    os.environ["PATH"] = f"{engine('k8s')}/bin:{os.environ['PATH']}:/usr/sbin"
    os.environ |= {"KUBECONFIG": ADMIN, "HOME": str(work)}
    isolate(work)
    start_control_plane(stack, work)
    start_node(stack, work)
    wait_until("the node", lambda: run("kubectl", "wait", "--for=condition=Ready", "node/node"))
    wait_until("the controllers", lambda: run("kubectl", "get", "serviceaccount/default"))
    run("kubectl", "label", "namespace/default", "pod-security.kubernetes.io/enforce=restricted")


def get(*what: str) -> Any:  # noqa: ANN401
    return json.loads(run("kubectl", "get", *what, "--output=json"))


def add_volume(work: Path, claim: str) -> Path:
    """A local volume for the claim of this name, since nothing here provisions them."""
    (directory := work / claim).mkdir()
    anywhere = {"key": "kubernetes.io/hostname", "operator": "Exists"}
    spec = {
        "capacity": {"storage": "10Gi"},
        "accessModes": ["ReadWriteOnce"],
        "claimRef": {"namespace": "default", "name": claim},
        "local": {"path": str(directory)},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [anywhere]}]}},
    }
    volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": claim}}
    run("kubectl", "apply", "--filename", save(work / "volume.yaml", volume | {"spec": spec}))
    return directory
