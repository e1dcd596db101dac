"""The side-by-side experiment: every tool brings one file from nginx to every peer."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from benchmark import delay, ours, torrent
from benchmark.lab import RATE, TIMEOUT_SECONDS, Lab, Sample, Series, Trial, counting_cpu
from harness import nginx
from harness.data import MIB, check_copies, size_text
from harness.process import find, finish, is_a_line, read_until, require, spawn

BUCKETLINE = "Bucketline"
CURL = "curl on each peer"
LIBTORRENT = "libtorrent, short requests"
LIBTORRENT_LONG = "libtorrent, long requests"
BARE_COPY = "bare copy"

# Takes the file, the number of peers, the origin and an empty directory.
Tool = Callable[[Path, int, nginx.Origin, Path], Sample]


def _outputs(work: Path, peers: int) -> list[Path]:
    return [work / f"peer-{peer}.out" for peer in range(1, peers + 1)]


def time_commands(commands: list[list[object]]) -> Sample:
    """Times commands until each has printed a line or ended."""
    sample: Sample = {}
    with counting_cpu(sample) as stack:
        started = time.perf_counter()
        processes = [stack.enter_context(spawn(command)) for command in commands]
        read_until(processes, is_a_line, TIMEOUT_SECONDS)
        sample["seconds"] = time.perf_counter() - started
        for process in processes:
            finish(process)
            require(process.returncode == 0, f"{commands[0][0]} exited {process.returncode}")
    return sample


def _curl(file: Path, peers: int, origin: nginx.Origin, work: Path) -> Sample:
    outputs = _outputs(work, peers)
    curl = [find("curl"), "--disable", "--fail", "--silent", "--show-error", "--output"]
    sample = time_commands([[*curl, path, origin.url(i)] for i, path in enumerate(outputs, 1)])
    check_copies(file, outputs)
    return sample


def _bare_copy(lab: Lab, file: Path, peers: int, work: Path) -> Sample:
    sample = time_commands([[lab.tool("bare_copy"), file, peers, work]])
    check_copies(file, _outputs(work, peers))
    return sample


def through_nginx(
    lab: Lab, tool: Tool, peers: int, rates: Sequence[int], round_trip: float, work: Path
) -> Sample:
    """Runs `tool` against an nginx of its own, and adds what that logged.

    With `rates`, one for each peer, nginx is behind the relay.
    """
    file = lab.file(lab.size)
    with delay.origin(lab, file, round_trip, rates) if rates else nginx.serve(file) as origin:
        sample = tool(file, peers, origin, work)
    draws = origin.drawn.values()
    sample["origin"] = origin.total_bytes() / file.stat().st_size
    sample["requests"] = max(drawn.requests for drawn in draws)
    sample["connections"] = max(len(drawn.connections) for drawn in draws)
    if rates:
        # Shows whether the throttle held every tool alike. The log counts whole milliseconds.
        speeds = (drawn.bytes / max(drawn.last - drawn.first, 0.001) for drawn in draws)
        sample["origin_mib_per_second"] = max(speeds) / MIB
    return sample


def side_by_side(lab: Lab, peers: int, is_throttled: bool) -> dict[str, Series]:
    file, rates = lab.file(lab.size), [RATE] * peers if is_throttled else []
    tools: dict[str, Tool] = {
        BUCKETLINE: partial(ours.from_origin, lab, ours.Setup()),
        LIBTORRENT: partial(torrent.from_origin, torrent.SHORT_REQUESTS),
        LIBTORRENT_LONG: partial(torrent.from_origin, torrent.LONG_REQUESTS),
        CURL: _curl,
    }
    if is_throttled:
        # Long requests draw more from the origin, which here is what takes the time.
        del tools[LIBTORRENT_LONG]
    trials: dict[str, Trial] = {
        name: partial(through_nginx, lab, tool, peers, rates, 0) for name, tool in tools.items()
    }
    if not is_throttled:
        trials[BARE_COPY] = partial(_bare_copy, lab, file, peers)
    origin = f"at {size_text(RATE)}/s a peer" if is_throttled else "unthrottled"
    return lab.compare(f"{peers} peers, {size_text(lab.size)}, nginx {origin}", trials)
