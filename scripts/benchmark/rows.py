"""The targets. Each row runs the experiments that it needs, and yields its verdicts.

Times are judged by their medians. Bytes and memory are bounds, and are judged by the worst run.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from benchmark import delay, ours
from benchmark.lab import RATE, Lab, Series, Trial
from benchmark.rivals import BARE_COPY, BUCKETLINE, LIBTORRENT, LIBTORRENT_LONG, side_by_side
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


def unthrottled(lab: Lab) -> Iterator[Verdict]:
    """time against the bare copy and libtorrent, from a fast nginx"""
    tools, work = side_by_side(lab, 16, is_throttled=False), "time, unthrottled, 16 peers"
    yield _ratio(work, tools[BUCKETLINE], tools[BARE_COPY], "the bare copy", 2)
    faster = min(tools[LIBTORRENT], tools[LIBTORRENT_LONG], key=Series.median)
    yield _ratio(work, tools[BUCKETLINE], faster, "the faster libtorrent", 0.5)


def budget(lab: Lab) -> Iterator[Verdict]:
    """time with a budget of 5 liars in 16, when all are well"""
    work = f"16 peers, budget of 5 liars, all well, source at {THROTTLE}"
    flags = ["--faults=5", "--liars=5", f"--rate={RATE}"]
    seconds = _alone(lab, work, partial(ours.launched, lab, lab.size, 16, flags)).median()
    share = lab.size * 6 / 16 / RATE
    basis = f"{seconds:.3f} s against {share:.3f} s"
    yield Verdict(f"time, {work}", seconds / share, 1.2, "of reading 6/16", basis)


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
    """what each of 64 peers draws"""
    work = f"64 peers, {size_text(lab.size // 4)}, all well"
    series = _alone(lab, work, partial(ours.launched, lab, lab.size // 4, 64, []))
    basis = f"in {series.median():.3f} s"
    yield Verdict(f"most drawn by a peer, {work}", series.worst("query") * 64, 1.02, "n/k", basis)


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
    kills,
    startup,
    memory,
    scale,
    crowd,
    latency,
]
ROWS = {row.__name__: row for row in [*USUAL, huge]}
