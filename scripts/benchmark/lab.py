"""What a benchmark run works with, and how it repeats and interleaves its trials."""

import resource
import shutil
import statistics
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from harness.data import MIB, scratch, write_random
from harness.process import Failure, find, output_of, require
from harness.programs import Programs

# One trial's figures by name. There is always "seconds".
Sample = dict[str, float]
# Runs once in an empty directory, checks the outputs, and gives its figures.
Trial = Callable[[Path], Sample]

# For each peer, from a throttled origin or source.
RATE = 8 * MIB
# For one trial. Only a hang needs it.
TIMEOUT_SECONDS = 300.0


@dataclass
class Series:
    """The samples of one trial, repeated."""

    samples: list[Sample] = field(default_factory=list)
    # Why a repeat failed. One failure voids the series: leaving it out would flatter the rest.
    error: str | None = None

    def values(self, figure: str) -> list[float]:
        if self.error:
            raise Failure(self.error)
        return [sample[figure] for sample in self.samples]

    def median(self, figure: str = "seconds") -> float:
        return statistics.median(self.values(figure))

    def worst(self, figure: str) -> float:
        return max(self.values(figure))


@dataclass
class Lab:
    programs: Programs
    # On tmpfs. It holds the inputs, the outputs and the compiled tools.
    work: Path
    size: int
    runs: int
    disk: Path
    # By experiment, then by trial.
    results: dict[str, dict[str, Series]] = field(default_factory=dict)

    def file(self, size: int) -> Path:
        path = self.work / f"input-{size}"
        return path if path.exists() else write_random(path, size)

    def tool(self, name: str) -> Path:
        """The program built from `name`.c. It lies beside the inputs."""
        path = self.work / name
        if not path.exists():
            source = Path(__file__).with_name(f"{name}.c")
            output_of([find("cc"), "-O2", "-pthread", "-o", path, source])
        return path

    def compare(
        self, title: str, trials: Mapping[str, Trial], runs: int | None = None
    ) -> dict[str, Series]:
        """Runs the trials in turn, round after round, unless `title` has been run already.

        Each round starts one trial further on, so that none always follows the same other.
        """
        if title in self.results:
            return self.results[title]
        series = self.results[title] = {name: Series() for name in trials}
        names, runs = list(trials), runs or self.runs
        for done in range(runs):
            turn = done % len(names)
            for name in names[turn:] + names[:turn]:
                if not series[name].error:
                    outcome = self._sample(trials[name], series[name])
                    print(f"{title} | {name} | {done + 1}/{runs} | {outcome}", file=sys.stderr)
        return series

    def _sample(self, trial: Trial, series: Series) -> str:
        try:
            with scratch(self.work) as work:
                series.samples.append(trial(work))
        except (Failure, OSError) as failure:
            series.error = str(failure)
            return f"failed: {failure}"
        return f"{series.samples[-1]['seconds']:.3f} s"


def require_room(directory: Path, size: int) -> None:
    free = shutil.disk_usage(directory).free
    require(free >= size, f"{directory} has {free // MIB} MiB free, and needs {size // MIB} MiB")


@contextmanager
def counting_cpu(sample: Sample) -> Iterator[ExitStack]:
    """Records the processor time of the children that end within the block, or with its stack."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    with ExitStack() as stack:
        yield stack
    sample["cpu_seconds"] = used() - before
