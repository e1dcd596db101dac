"""A benchmark run's results, as Markdown and as JSON."""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field

from benchmark.lab import Series
from benchmark.rows import Verdict
from harness.data import size_text
from harness.programs import Json

# Of the JSON, whose fields are only ever added to.
VERSION = 1

# A figure's heading and its decimal places, in the order of the columns.
COLUMNS = {
    "seconds": ("seconds", 3),
    "seconds_to_exit": ("seconds to exit", 3),
    "cpu_seconds": ("CPU seconds", 2),
    "origin": ("origin bytes / n", 3),
    "query": ("most drawn by a peer / n", 4),
    "requests": ("requests a peer", 0),
    "connections": ("connections a peer", 0),
    "origin_mib_per_second": ("origin MiB/s, fastest peer", 1),
    "memory_mib": ("peak MiB a peer", 1),
    "first_exchange_seconds": ("seconds with connecting", 3),
    "stream_mib_per_second": ("one stream, MiB/s", 0),
}

METHOD = """\
n is the size of the file, and k the number of peers. Trials take turns within each table, and every
output is compared with the input byte for byte, outside the clock. A cell is the median, with the
least and the most in brackets. Targets for time use medians; those for bytes and memory use the
worst run. All processes share one machine, so unthrottled times mostly measure processor work.

| Trial | The clock includes | It leaves out |
| --- | --- | --- |
| Bucketline, from nginx or through the relay | launching each `bucketline-peer` with default \
settings, TLS between peers, syncing and renaming, until the last says that its file is in place | \
making keys, starting the origin, leaving |
| libtorrent | starting the session, connecting, SHA-1 checks, until the last "finished" alert | \
launching Python and loading the library, hashing the file to make the torrent, flushing, leaving |
| curl | launching each, until the last exits | starting the origin |
| rclone | the same | the same |
| bare copy | launching, connecting, until the last exits | any origin: it maps the file itself |
| Bucketline, any other table | all of `bucketline run` until the last honest peer has its file: \
making keys, launching the source server and the peers, which share out the cores | stopping them \
and comparing outputs, which only "seconds to exit" includes |

nginx serves plain HTTP to every tool, and origin figures come from its access log. libtorrent's
links and the bare copy's are not encrypted. CPU seconds are those of the peers, without the origin.
Memory is the largest honest peer's peak resident set. Peers are killed when the furthest has half
of the file. An origin's rate is kept by the relay, over all of a peer's connections together. \
The relay charges a round trip for connecting and has no window, loss or slow start;
"no delay" goes through it too, and in both every port listens before the peers start."""


@dataclass
class Report:
    machine: dict[str, str]
    size: int
    runs: int
    experiments: dict[str, dict[str, Series]]
    # Each with the name of its row.
    verdicts: list[tuple[str, Verdict]] = field(default_factory=list)
    # Why a row could not be finished, by its name.
    errors: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0

    def has_failures(self) -> bool:
        every = (series for trials in self.experiments.values() for series in trials.values())
        return bool(self.errors) or any(series.error for series in every)

    def json(self) -> Json:
        targets = [{"row": row, **asdict(v), "met": v.is_met} for row, v in self.verdicts]
        whole = {"version": VERSION, **asdict(self), "targets": targets}
        del whole["verdicts"]
        return whole

    def markdown(self) -> str:
        targets = [_target(row, verdict) for row, verdict in self.verdicts]
        targets += [[row, error, "", "", "**failed**", ""] for row, error in self.errors.items()]
        parts = [
            "## Targets",
            f"{size_text(self.size)} unless stated, {self.runs} runs of each trial, "
            f"{self.seconds:.0f} s in all.",
            _table(["Row", "Work", "Measured", "At most", "Result", "Basis"], targets),
            "## Measurements",
        ]
        for title, trials in self.experiments.items():
            parts += [f"### {title}", _measurements(trials)]
        parts += ["## Machine", _table(["Part", "Value"], self.machine.items())]
        return "\n\n".join([*parts, "## Method", METHOD])


def _target(row: str, verdict: Verdict) -> list[str]:
    measured = f"{verdict.measured:.{3 if verdict.measured < 4 else 1}f} {verdict.unit}"
    result = "met" if verdict.is_met else "**missed**"
    return [row, verdict.work, measured, f"{verdict.at_most:g}", result, verdict.basis]


def _measurements(trials: dict[str, Series]) -> str:
    taken = {name for series in trials.values() for sample in series.samples for name in sample}
    figures = [figure for figure in COLUMNS if figure in taken or figure == "seconds"]
    lines = [[name, *(_cell(series, f) for f in figures)] for name, series in trials.items()]
    return _table(["Trial", *(COLUMNS[figure][0] for figure in figures)], lines)


def _cell(series: Series, figure: str) -> str:
    if series.error:
        return f"**failed**: {series.error}" if figure == "seconds" else ""
    if not series.samples or figure not in series.samples[0]:
        return ""
    values, places = series.values(figure), COLUMNS[figure][1]
    least, middle, most = (f"{pick(values):.{places}f}" for pick in (min, statistics.median, max))
    return middle if least == most else f"{middle} ({least} to {most})"


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return (
            "| " + " | ".join(" ".join(cell.split()).replace("|", r"\|") for cell in cells) + " |"
        )

    return "\n".join(map(line, [headings, ["---"] * len(headings), *rows]))
