"""A check in namespaces of its own, with several hosts on one bridge and no route out.

The check runs itself again as the first process there, so nothing that it starts can outlive it.
It needs root, and changes nothing outside those namespaces.
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from harness.data import scratch
from harness.process import Failure, Process, find, output_of, require, spawn

BRIDGE = "br0"
SUBNET = "10.88.0"
# The address of the check itself, and so of its origin and its schedulers.
HEAD = f"{SUBNET}.1"

WORK_VARIABLE = "SEALED_WORK"


def engine(name: str) -> Path:
    """Where scripts/engines has unpacked `name`."""
    default = Path(__file__).resolve().parents[2] / "target/engines"
    path = Path(os.environ.get("ENGINES", default)).resolve() / name
    require(path.is_dir(), f"{path} is missing; run `scripts/engines {name}`")
    return path


def run(*command: object) -> str:
    return output_of([find(str(command[0])), *command[1:]], 300)


def seal(
    inside: Callable[[Path], int],
    prepare: Callable[[Path, ExitStack], Sequence[object]] = lambda _work, _stack: (),
) -> int:
    """Runs `inside` with a scratch directory. `prepare` runs first and outside, and gives the words
    to put before `unshare`."""
    if work := os.environ.get(WORK_VARIABLE):
        require(os.getpid() == 1, f"{WORK_VARIABLE} is set, but this is no namespace of its own")
        run("mount", "-t", "tmpfs", "tmpfs", "/run")
        run("ip", "link", "set", "lo", "up")
        # Without an address of its own, a bridge changes it as ports come and go.
        run("ip", "link", "add", BRIDGE, "address", "02:00:00:00:00:01", "type", "bridge")
        run("ip", "address", "add", f"{HEAD}/24", "dev", BRIDGE)
        run("ip", "link", "set", BRIDGE, "up")
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            del os.environ[name]
        return inside(Path(work))

    require(os.geteuid() == 0, "this check makes namespaces, so it needs root")
    with ExitStack() as stack:
        directory = stack.enter_context(scratch())
        directory.chmod(0o755)
        kinds = ["--net", "--mount", "--pid", "--uts", "--ipc", "--cgroup"]
        unshare = [find("unshare"), *kinds, "--fork", "--kill-child", "--mount-proc"]
        command = [*prepare(directory, stack), *unshare, sys.executable, *sys.argv]
        with spawn(command, stdout=None, variables={WORK_VARIABLE: str(directory)}) as process:
            return process.wait()


def make_private(directory: str, work: Path) -> None:
    """Keeps later changes to `directory` inside the namespace."""
    upper, spare = (work / f"{Path(directory).name}.{part}" for part in ("upper", "spare"))
    upper.mkdir()
    spare.mkdir()
    layers = f"lowerdir={directory},upperdir={upper},workdir={spare}"
    run("mount", "-t", "overlay", "overlay", "-o", layers, directory)


def replace_file(path: str, text: str) -> None:
    """Writes a file in a directory that was made private, without following a link out of it."""
    Path(path).unlink(missing_ok=True)
    Path(path).write_text(text)


class Host:
    """A machine with its own name, address and /mnt, which is `disk` here."""

    def __init__(self, number: int, work: Path) -> None:
        self.name = f"node{number}"
        self.address = f"{SUBNET}.{10 + number}"
        self.disk = work / self.name
        self.disk.mkdir()
        run("ip", "netns", "add", self.name)
        far_end = ["peer", "name", "eth0", "netns", self.name]
        run("ip", "link", "add", self.name, "master", BRIDGE, "up", "type", "veth", *far_end)
        run("ip", "-n", self.name, "address", "add", f"{self.address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            run("ip", "-n", self.name, "link", "set", device, "up")

    def command(self, *words: object) -> list[object]:
        enter = 'hostname "$1" && mount --bind "$2" /mnt && shift 2 && exec "$@"'
        inside = ["unshare", "--uts", "--mount", "sh", "-c", enter, "sh", self.name, self.disk]
        return [find("nsenter"), f"--net=/run/netns/{self.name}", *inside, *words]


def start_service(stack: ExitStack, log: Path, command: Sequence[object]) -> Process:
    file = stack.enter_context(log.open("ab"))
    return stack.enter_context(spawn(command, stdout=file, stderr=file))


def wait_until(what: str, holds: Callable[[], object], seconds: float = 300) -> None:
    """Polls `holds`, whose failures count as "not yet"."""
    deadline, last = time.monotonic() + seconds, ""
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except Failure as failure:
            last = f" ({failure})"
        time.sleep(0.5)
    raise Failure(f"waited {seconds:g} s in vain for {what}{last}")
