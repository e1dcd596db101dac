"""Trials of Bucketline: from nginx, through a delay, and under `bucketline run`."""

import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmark import delay
from benchmark.lab import RATE, TIMEOUT_SECONDS, Lab, Sample, counting_cpu, require_room
from harness.cluster import Cluster, Download
from harness.data import MIB, check_copies, scratch, write_random
from harness.nginx import Origin
from harness.process import require
from harness.programs import Json

KILL_SCENARIO = """\
version = 1
peers = 16
faults = 5
input = "input"
rate = {rate}
"""
KILL_EVENT = """
[[event]]
at = "50%"
kill = {peers}
"""
KILLED = [2, 6, 11, 15]


def _figures(seconds: float, bits: int, reports: Sequence[Json]) -> Sample:
    return {
        "seconds": seconds,
        "query": max(report["query_bits"] for report in reports) / bits,
        "memory_mib": max(report["peak_memory_bytes"] for report in reports) / MIB,
    }


def _checked(download: Download, file: Path) -> Sample:
    check_copies(file, download.outputs())
    reports = [ending.report for ending in download.peers.values()]
    return _figures(download.seconds, file.stat().st_size * 8, reports)


@dataclass(frozen=True)
class Setup:
    """How a cluster that reads from nginx departs from the defaults."""

    # Flags of `init`.
    settings: Sequence[str] = ()
    # More flags, for every peer and by peer.
    flags: Sequence[str] = ()
    own_flags: Mapping[int, Sequence[str]] = field(default_factory=dict)
    # Peers that are never started.
    absent: Sequence[int] = ()


def from_origin(
    lab: Lab, setup: Setup, file: Path, peers: int, origin: Origin, work: Path
) -> Sample:
    def flags(peer: int) -> list[str]:
        return [f"--source={origin.url(peer)}", *setup.flags, *setup.own_flags.get(peer, ())]

    sample: Sample = {}
    with ExitStack() as stack:
        cluster = Cluster(stack, lab.programs, work, peers, setup.settings)
        cluster.ids = [peer for peer in cluster.ids if peer not in setup.absent]
        with counting_cpu(sample):
            download = cluster.download(flags, TIMEOUT_SECONDS)
    return sample | _checked(download, file)


def delayed(
    lab: Lab, size: int, rate: int | None, settings: Sequence[str], round_trip: float, work: Path
) -> Sample:
    """Eight peers and a source server, with every connection through the relay."""
    file = lab.file(size)
    with ExitStack() as stack:
        detour = partial(delay.relay, stack, lab, round_trip)
        cluster = Cluster(stack, lab.programs, work, 8, settings, detour)
        cluster.serve(file, rate)
        download = cluster.download(lambda _: [], TIMEOUT_SECONDS)
    return _checked(download, file)


def _launch(
    lab: Lab, flags: Sequence[str], work: Path, seconds: float = TIMEOUT_SECONDS
) -> tuple[Sample, list[Json]]:
    """`bucketline run`, which compares every output with the input. Also gives its peers."""
    started = time.perf_counter()
    result, _ = lab.programs.run(flags, work, seconds)
    to_exit = time.perf_counter() - started
    honest = [node for node in result["nodes"] if not node["faulty"]]
    require(all(node["correct"] for node in honest), "an honest peer lacks the exact data")
    sample = _figures(result["seconds"], result["bits"], honest) | {"seconds_to_exit": to_exit}
    return sample, result["nodes"]


def launched(lab: Lab, size: int, peers: int, flags: Sequence[str], work: Path) -> Sample:
    file = lab.file(size)
    # Unconfirmed data waits beside each output.
    require_room(work, size * peers * 2)
    sample, nodes = _launch(lab, [f"--peers={peers}", f"--input={file}", *flags], work)
    if any(node["faults"] for node in nodes):
        require(any(node["convicted"] for node in nodes), "no liar was caught in a lie")
    return sample


def tiny(lab: Lab, work: Path) -> Sample:
    return _launch(lab, ["--peers=8", "--size=1KiB"], work)[0]


def with_kills(lab: Lab, killed: list[int], work: Path) -> Sample:
    (work / "input").symlink_to(lab.file(lab.size))
    scenario = work / "scenario.toml"
    event = KILL_EVENT.format(peers=killed) if killed else ""
    scenario.write_text(KILL_SCENARIO.format(rate=RATE) + event)
    sample, nodes = _launch(lab, [f"--scenario={scenario}"], work)
    died = [node["id"] for node in nodes if node["fate"] == "killed"]
    require(died == killed, f"of peers {killed}, only {died} were killed before they finished")
    return sample


def on_disk(lab: Lab, size: int, peers: int, _: Path) -> Sample:
    require_room(lab.disk, size * (peers + 1))
    with scratch(lab.disk) as work:
        file = write_random(work / "input", size)
        return _launch(lab, [f"--peers={peers}", f"--input={file}"], work, 10 * TIMEOUT_SECONDS)[0]
