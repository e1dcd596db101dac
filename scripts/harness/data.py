"""Files to download, and the check that a copy is exact."""

import random
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from harness.process import require

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


@contextmanager
def scratch(parent: Path | None = None) -> Iterator[Path]:
    """A new directory that lasts as long as the block."""
    with tempfile.TemporaryDirectory(prefix="bucketline-", dir=parent) as name:
        yield Path(name).resolve()


def write_random(path: Path, size: int) -> Path:
    """Writes `size` bytes that are the same in every run."""
    generator = random.Random(size)
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(generator.randbytes(min(MIB, size - offset)))
    return path


def check_copies(original: Path, copies: Iterable[Path]) -> None:
    """Fails unless every copy equals `original`, byte for byte."""
    size = original.stat().st_size
    with ExitStack() as stack:
        source, files = stack.enter_context(original.open("rb")), []
        for copy in copies:
            require(copy.is_file(), f"{copy} is missing")
            require(copy.stat().st_size == size, f"{copy} has the wrong length")
            files.append(stack.enter_context(copy.open("rb")))
        while block := source.read(64 * KIB):
            for file in files:
                require(file.read(len(block)) == block, f"{file.name} differs from {original}")


def size_text(size: int) -> str:
    for unit, name in ((GIB, "GiB"), (MIB, "MiB"), (KIB, "KiB")):
        if size % unit == 0:
            return f"{size // unit} {name}"
    return f"{size} bytes"
