"""The targets. Each row runs the experiments that it needs, and yields its verdicts.

Times are judged by their medians. Bytes and memory are bounds, and are judged by the worst run.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from benchmark import delay, ours, small_files
from benchmark.lab import RATE, Lab, Series, Trial
from benchmark.ours import Setup
from benchmark.rivals import (
    BARE_COPY,
    BUCKETLINE,
    LIBTORRENT,
    LIBTORRENT_LONG,
    side_by_side,
    through_nginx,
)
from harness.data import KIB, size_text

THROTTLE = f"{size_text(RATE)}/s"
# Connecting, TLS, learning the length, reading a share, agreeing on terms, passing the share on.
FEW_ROUND_TRIPS = 6


@dataclass(frozen=True)
class Verdict:
    work: str
    measured: float
    at_most: float
    unit: str
    # The figures that `measured` comes from.
    basis: str = ""

    @property
    def is_met(self) -> bool:
        return self.measured <= self.at_most


def _ratio(work: str, series: Series, other: Series, name: str, at_most: float) -> Verdict:
    basis = f"{series.median():.3f} s against {other.median():.3f} s"
    return Verdict(work, series.median() / other.median(), at_most, f"of {name}", basis)


def _share(work: str, seconds: float, least: float, at_most: float) -> Verdict:
    basis = f"{seconds:.3f} s against {least:.3f} s"
    return Verdict(work, seconds / least, at_most, "of the time to read a share", basis)


def _from_nginx(lab: Lab, rates: list[int], round_trip: float, setup: Setup) -> Trial:
    """Eight peers. With no `rates`, nothing is between them and nginx."""
    return partial(through_nginx, lab, partial(ours.from_origin, lab, setup), 8, rates, round_trip)


def _memory(work: str, series: Series, at_most: float) -> Verdict:
    return Verdict(f"peak memory a peer, {work}", series.worst("memory_mib"), at_most, "MiB")


def _alone(lab: Lab, title: str, trial: Trial, runs: int | None = None) -> Series:
    return lab.compare(title, {BUCKETLINE: trial}, runs)[BUCKETLINE]


def origin(lab: Lab) -> Iterator[Verdict]:
    """bytes drawn from nginx by 8 and 16 peers"""
    for peers in (8, 16):
        both = [side_by_side(lab, peers, is_throttled) for is_throttled in (True, False)]
        drawn = max(tools[BUCKETLINE].worst("origin") for tools in both)
        slow, fast = (tools[LIBTORRENT].median("origin") for tools in both)
        basis = f"libtorrent: {slow:.2f} n throttled, {fast:.2f} n unthrottled"
        yield Verdict(f"origin bytes in all, {peers} peers", drawn, 1.01, "n", basis)


def throttled(lab: Lab) -> Iterator[Verdict]:
    """time against libtorrent, from a slow nginx"""
    for peers, at_most in ((8, 0.85), (16, 0.6)):
        tools = side_by_side(lab, peers, is_throttled=True)
        work = f"time, origin at {THROTTLE} a peer, {peers} peers"
        yield _ratio(work, tools[BUCKETLINE], tools[LIBTORRENT], "libtorrent", at_most)
    seconds = side_by_side(lab, 8, is_throttled=True)[BUCKETLINE].median()
    yield _share(f"time, origin at {THROTTLE} a peer, 8 peers", seconds, lab.size / 8 / RATE, 1.12)


def unthrottled(lab: Lab) -> Iterator[Verdict]:
    """time against the bare copy and libtorrent, from a fast nginx"""
    tools, work = side_by_side(lab, 16, is_throttled=False), "time, unthrottled, 16 peers"
    yield _ratio(work, tools[BUCKETLINE], tools[BARE_COPY], "the bare copy", 1.8)
    faster = min(tools[LIBTORRENT], tools[LIBTORRENT_LONG], key=Series.median)
    yield _ratio(work, tools[BUCKETLINE], faster, "the faster libtorrent", 0.45)


def budget(lab: Lab) -> Iterator[Verdict]:
    """time with a budget of 5 liars in 16, when all are well"""
    work = f"16 peers, budget of 5 liars, all well, source at {THROTTLE}"
    flags = ["--faults=5", "--liars=5", f"--rate={RATE}"]
    seconds = _alone(lab, work, partial(ours.launched, lab, lab.size, 16, flags)).median()
    yield _share(f"time, {work}", seconds, lab.size * 6 / 16 / RATE, 1.2)


def far(lab: Lab) -> Iterator[Verdict]:
    """an origin 50 ms away: a budget of 2 liars, a peer that never starts, a slow peer"""
    rate, trip = 2 * RATE, delay.ROUND_TRIP
    even, title = [rate] * 8, f"8 peers, origin {trip * 1000:g} ms away at {size_text(rate)}/s each"
    trials = {
        "all well": _from_nginx(lab, even, trip, Setup()),
        "a budget of 2 liars": _from_nginx(lab, even, trip, Setup(settings=["--liars=2"])),
        "one never starts": _from_nginx(lab, even, trip, Setup(absent=[3])),
        "one has a tenth of the rate": _from_nginx(lab, [rate // 10, *even[1:]], trip, Setup()),
    }
    healthy, liars, absent, slow = lab.compare(title, trials).values()
    yield Verdict(f"most drawn by a peer, {title}", healthy.worst("query") * 8, 1.01, "n/k")
    yield _share(f"time, {title}, `--liars 2`", liars.median(), lab.size * 3 / 8 / rate, 1.35)
    yield _ratio("the same, no liars, one never starts", absent, healthy, "the healthy run", 1.6)
    yield _ratio("the same, one has a tenth of the rate", slow, healthy, "the healthy run", 1.5)
    yield Verdict("origin bytes in all, in that run", slow.worst("origin"), 1.1, "n")


def uplink(lab: Lab) -> Iterator[Verdict]:
    """one of 8 peers can upload a tenth of what it needs to"""
    # To keep up with its origin, a peer sends each byte of its share to seven others.
    limited = Setup(own_flags={3: [f"--upload-rate={7 * RATE // 10}"]})
    cases = {"all well": Setup(), "one has a slow uplink": limited}
    trials = {name: _from_nginx(lab, [RATE] * 8, 0, setup) for name, setup in cases.items()}
    healthy, slow = lab.compare(f"8 peers, origin at {THROTTLE} each, uplinks", trials).values()
    work = "time, 8 peers, one with a tenth of the upload rate that it needs"
    yield _ratio(work, slow, healthy, "the healthy run", 2)


def liars(lab: Lab) -> Iterator[Verdict]:
    """a small file with a budget of 10 liars in 31, against `committee`"""
    size = lab.size // 32
    title = f"31 peers, budget of 10 liars, {size_text(size)}"
    trials: dict[str, Trial] = {
        name: partial(ours.launched, lab, size, 31, [f"--protocol={name}", "--liars=10"])
        for name in ("witness", "committee")
    }
    witness, committee = lab.compare(title, trials).values()
    yield _ratio(f"time, {title}", witness, committee, "`committee`", 1)


def digest(lab: Lab) -> Iterator[Verdict]:
    """the price of checking a SHA-256, when all are well"""
    sha256 = hashlib.sha256(lab.file(lab.size).read_bytes()).hexdigest()
    cases = {"no digest": Setup(), "a digest": Setup(flags=[f"--sha256={sha256}"])}
    for name, rates in ((f"origin at {THROTTLE} each", [RATE] * 8), ("unthrottled", [])):
        trials = {case: _from_nginx(lab, rates, 0, setup) for case, setup in cases.items()}
        plain, checked = lab.compare(f"8 peers, {name}, digests", trials).values()
        yield _ratio(f"time with a digest, 8 peers, {name}", checked, plain, "that without", 1.25)


def tree(lab: Lab) -> Iterator[Verdict]:
    """10,000 small files from an origin 50 ms away, against rclone on each peer"""
    title = f"8 peers, {small_files.FILES:,} files of 4 KiB, origin 50 ms away"
    trials: dict[str, Trial] = {
        BUCKETLINE: partial(small_files.ours, lab),
        "rclone on each peer": partial(small_files.rclone, lab),
    }
    shared, alone = lab.compare(title, trials, min(lab.runs, 2)).values()
    yield _ratio(f"time, {title}", shared, alone, "rclone", 1)


def kills(lab: Lab) -> Iterator[Verdict]:
    """time when 4 of 16 peers are killed halfway"""
    title = f"16 peers, budget of 5 crashes, source at {THROTTLE}"
    cases = {"all well": [], "4 killed halfway": ours.KILLED}
    trials = {name: partial(ours.with_kills, lab, killed) for name, killed in cases.items()}
    healthy, killed = lab.compare(title, trials).values()
    work = f"time, 4 of 16 peers killed halfway, source at {THROTTLE}"
    yield _ratio(work, killed, healthy, "the healthy run", 1.5)


def startup(lab: Lab) -> Iterator[Verdict]:
    """time for the smallest run, from start to exit"""
    command = "`run --peers 8 --size 1KiB`"
    seconds = _alone(lab, command, partial(ours.tiny, lab)).median("seconds_to_exit")
    yield Verdict(f"{command}, start to exit", seconds, 0.25, "s")


def memory(lab: Lab) -> Iterator[Verdict]:
    """peak memory of 16 peers"""
    for is_throttled, name in ((True, f"origin at {THROTTLE}"), (False, "unthrottled")):
        yield _memory(f"16 peers, {name}", side_by_side(lab, 16, is_throttled)[BUCKETLINE], 48)


def scale(lab: Lab) -> Iterator[Verdict]:
    """time and memory at ten times the size, with and without liars"""
    sizes = {size_text(size): size for size in (lab.size, 10 * lab.size)}
    for work, flags in (
        ("8 peers, all well", []),
        ("8 peers, 2 colluding liars", ["--liars=2", "--fault=3,6=collude"]),
    ):
        trials = {name: partial(ours.launched, lab, n, 8, flags) for name, n in sizes.items()}
        results = lab.compare(work, trials)
        (base, small), (_, large) = results.items()
        yield _ratio(f"time at ten times the size, {work}", large, small, f"that at {base}", 11)
        for name, series in results.items():
            yield _memory(f"{name}, {work}", series, 64)


def crowd(lab: Lab) -> Iterator[Verdict]:
    """what each of 128 peers draws and holds"""
    work = f"128 peers, {size_text(lab.size // 4)}, all well"
    # On few cores the last peer starts seconds after the first, and may outlast their patience.
    cases = {"default patience": [], "patience of 20 s": ["--patience=20s"]}
    trials: dict[str, Trial] = {
        name: partial(ours.launched, lab, lab.size // 4, 128, flags)
        for name, flags in cases.items()
    }
    for name, series in lab.compare(work, trials, min(lab.runs, 3)).items():
        most, basis = series.worst("query") * 128, f"in {series.median():.3f} s"
        yield Verdict(f"most drawn by a peer, {work}, {name}", most, 1.02, "n/k", basis)
        yield _memory(f"{work}, {name}", series, 64)


def latency(lab: Lab) -> Iterator[Verdict]:
    """the cost of a 50 ms round trip between peers and to the source"""
    trip = f"{delay.ROUND_TRIP * 1000:g} ms round trip"
    lab.compare(f"The relay alone, {trip}", {"one exchange": partial(delay.calibrate, lab)}, 3)
    whole = size_text(lab.size)
    for name, size, rate, settings in (
        ("1 KiB", KIB, None, []),
        (f"{whole}, unthrottled", lab.size, None, []),
        (f"{whole}, source at {THROTTLE}", lab.size, RATE, []),
        (f"{whole}, unthrottled, budget of 2 liars", lab.size, None, ["--liars=2"]),
    ):
        trial = partial(ours.delayed, lab, size, rate, settings)
        trials = {"no delay": partial(trial, 0), trip: partial(trial, delay.ROUND_TRIP)}
        near, far = lab.compare(f"8 peers through the relay, {name}", trials).values()
        more = (far.median() - near.median()) / delay.ROUND_TRIP
        basis = f"{far.median():.3f} s against {near.median():.3f} s"
        yield Verdict(f"{trip}, 8 peers, {name}", more, FEW_ROUND_TRIPS, "round trips more", basis)


def huge(lab: Lab) -> Iterator[Verdict]:
    """5 GiB through 3 peers, once, on disk (only when named; needs 20 GiB)"""
    size = 80 * lab.size
    work = f"{size_text(size)}, 3 peers, on disk"
    series = _alone(lab, work, partial(ours.on_disk, lab, size, 3), runs=1)
    basis = f"exact, in {series.median():.1f} s"
    yield Verdict(f"peak memory a peer, {work}", series.worst("memory_mib"), 64, "MiB", basis)


Row = Callable[[Lab], Iterator[Verdict]]
USUAL: list[Row] = [
    origin,
    throttled,
    unthrottled,
    budget,
    far,
    uplink,
    liars,
    digest,
    tree,
    kills,
    startup,
    memory,
    scale,
    crowd,
    latency,
]
ROWS = {row.__name__: row for row in [*USUAL, huge]}
