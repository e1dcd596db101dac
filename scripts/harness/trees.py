"""Trees to download, the check that a copy is exact, and a source server for them."""

import dataclasses
import json
import random
import shlex
import urllib.request
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from harness.checks import PATIENT
from harness.cluster import Cluster, Download
from harness.data import KIB, MIB, check_copies, scratch
from harness.process import LOOPBACK, await_listener, port_of, require, reserve_port, spawn
from harness.programs import Programs

STATE = ".bucketline"
# A peer of 8 has 7 links, 16 requests and 48 files open. One that kept every file would fail.
MOST_DESCRIPTORS = 128


def write_tree(root: Path, sizes: Mapping[str, int], seed: str = "") -> Path:
    """Writes files that differ from each other, and are the same in every run."""
    for name, size in sizes.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(random.Random(seed + name).randbytes(size))
    return root


def names_in(root: Path) -> set[str]:
    names = (path.relative_to(root) for path in root.rglob("*") if not path.is_dir())
    return {str(name) for name in names if name.parts[0] != STATE}


def check_same_files(original: Path, copies: list[Path]) -> None:
    """Fails unless every copy has exactly the files of `original`."""
    names = names_in(original)
    for copy in copies:
        odd = sorted(names ^ names_in(copy))
        require(not odd, f"{copy} differs from {original} in having or lacking {odd[:3]}")
    for name in names:
        check_copies(original / name, [copy / name for copy in copies])


def check_trees(original: Path, download: Download) -> None:
    """Fails unless every honest peer has the tree, and the sign of that."""
    copies = download.outputs()
    for copy in copies:
        require((copy / STATE / "complete").is_file(), f"{copy} is not marked complete")
    check_same_files(original, copies)


class DirectorySource:
    """The source server of `cluster`, serving `directory`."""

    def __init__(self, cluster: Cluster, directory: Path, *flags: str) -> None:
        port, log = port_of(cluster.sockets[0]), cluster.work / "source.log"
        status_port = port_of(reserve_port(cluster.stack))
        self.status = f"{LOOPBACK}:{status_port}"
        command = [cluster.programs.source, cluster.config, f"--listen={LOOPBACK}:{port}"]
        command += [f"--dir={directory}", f"--status-addr={self.status}", *flags]
        errors = cluster.stack.enter_context(log.open("wb"))
        server = cluster.stack.enter_context(spawn(command, stderr=errors))
        await_listener(server, port, log)
        await_listener(server, status_port, log)

    def counts(self, field: str) -> list[int]:
        """What it has counted for each peer."""
        with urllib.request.urlopen(f"http://{self.status}/status") as response:
            return [peer[field] for peer in json.load(response)["peers"]]


@dataclass(frozen=True)
class Cost:
    seconds: float
    requests: int
    memory: int

    def __str__(self) -> str:
        return f"{self.requests} requests, {self.memory / MIB:.1f} MiB, {self.seconds:.1f} s"


def fetch_small_files(programs: Programs, count: int, seconds: float) -> Cost:
    """Has 8 peers with few descriptors fetch `count` files of 4 KiB from a source server."""
    with ExitStack() as stack:
        work = stack.enter_context(scratch())
        sizes = {f"{index // 1000:03}/{index:06}.bin": 4 * KIB for index in range(count)}
        tree = write_tree(work / "tree", sizes)
        limited = work / "limited-peer"
        peer = shlex.quote(str(programs.peer))
        limited.write_text(f'#!/bin/sh\nulimit -n {MOST_DESCRIPTORS} && exec {peer} "$@"\n')
        limited.chmod(0o755)
        cluster = Cluster(stack, dataclasses.replace(programs, peer=limited), work / "cluster", 8)
        source = DirectorySource(cluster, tree)
        download = cluster.download(lambda _: ["--source=/", *PATIENT], seconds)
        check_trees(tree, download)
        memory = max(ending.report["peak_memory_bytes"] for ending in download.peers.values())
        return Cost(download.seconds, sum(source.counts("source_requests")), memory)
