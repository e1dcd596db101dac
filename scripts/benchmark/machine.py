"""The hardware and software that a result belongs to."""

import os
import platform
import re
import subprocess
from collections.abc import Callable
from pathlib import Path

from benchmark import torrent
from harness.data import GIB
from harness.process import Failure, find, finish, spawn
from harness.programs import Programs


def _version(*command: object) -> str:
    with spawn(command, stderr=subprocess.STDOUT) as process:
        found = re.search(r"\d+\.\d+\S*", finish(process)[0])
    return found[0] if found else "unknown"


def _if_installed(version: Callable[[], str]) -> str:
    try:
        return version()
    except Failure:
        return "not installed"


def file_system(directory: Path) -> str:
    """The type of the file system that holds `directory`."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    kinds = {Path(mount[1]): mount[2] for mount in mounts}
    path = directory.resolve()
    return next((kinds[place] for place in (path, *path.parents) if place in kinds), "unknown")


def describe(programs: Programs, work: Path) -> dict[str, str]:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return {
        "processor": model[1] if model else platform.machine(),
        "cores": str(len(os.sched_getaffinity(0))),
        "memory": f"{memory / GIB:.0f} GiB",
        "kernel": f"{platform.system()} {platform.release()}",
        "outputs on": file_system(work),
        "load average at the start": f"{os.getloadavg()[0]:.2f}",
        "Bucketline": _version(programs.bucketline, "--version"),
        "libtorrent": _if_installed(lambda: torrent.installation()[1]),
        "nginx": _if_installed(lambda: _version(find("nginx"), "-v")),
        "curl": _if_installed(lambda: _version(find("curl"), "--version")),
    }
