"""A directory of Bucketline's three programs, and `bucketline run`."""

import argparse
import json
import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.process import Failure, finish, require, spawn

Json = dict[str, Any]


@dataclass(frozen=True)
class Programs:
    bucketline: Path
    peer: Path
    source: Path

    @classmethod
    def within(cls, directory: str | Path) -> "Programs":
        """Usable as the type of a command-line argument."""
        names = ("bucketline", "bucketline-peer", "bucketline-source")
        paths = [Path(directory).resolve() / name for name in names]
        for path in paths:
            if not (path.is_file() and os.access(path, os.X_OK)):
                raise argparse.ArgumentTypeError(f"{path} is not a program; run `cargo build`")
        return cls(*paths)

    def run(self, flags: Sequence[object], work: Path, seconds: float) -> tuple[Json, str]:
        """The result and the log of a `bucketline run` in `work`, which must succeed."""
        command = [self.bucketline, "run", "--json", *flags]
        with spawn(command, stderr=subprocess.PIPE, variables={"TMPDIR": str(work)}) as process:
            out, log = finish(process, seconds)
        try:
            result: Json = json.loads(out)
        except ValueError:
            raise Failure(f"bucketline run gave no result: {log.strip()}") from None
        problems = "; ".join(result["problems"])
        require(result["ok"] and process.returncode == 0, f"bucketline run failed: {problems}")
        return result, log
