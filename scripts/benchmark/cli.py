"""The command line of `scripts/bench`."""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmark import machine
from benchmark.lab import Lab
from benchmark.report import Report
from benchmark.rows import ROWS, USUAL
from harness.data import MIB, scratch
from harness.process import Failure, find, require
from harness.programs import Programs

ROOT = Path(__file__).resolve().parents[2]

DESCRIPTION = """\
Measures Bucketline against its targets, beside curl, libtorrent and a bare copy, all on loopback.
Prints Markdown, with the method. Needs an idle Linux machine with nginx, curl, rclone, cc and
Python's libtorrent, and 11 GiB of tmpfs for the `scale` row.

Exit status: 0 if every trial ran and every output was exact, even if a target was missed; 1 if not;
2 on bad usage."""


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _directory(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a directory")
    return Path(text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=DESCRIPTION,
        epilog="rows:\n" + "\n".join(f"  {name:<13}{row.__doc__}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="the rows to run [default: all but huge]")
    add("--programs", metavar="DIR", type=Programs.within, help="use these, and build nothing")
    add("--runs", metavar="N", type=_count, default=5, help="repeats of each trial [default: 5]")
    add("--mib", metavar="N", type=_count, default=64, help="the size; targets are set for 64")
    add("--json", metavar="PATH", type=Path, help="also write the results, with every sample")
    add("--tmpfs", metavar="DIR", type=_directory, default="/dev/shm", help="[default: /dev/shm]")
    add("--disk", metavar="DIR", type=_directory, default=".", help="for huge [default: here]")
    arguments = parser.parse_intermixed_args()
    for name in arguments.rows:
        if name not in ROWS:
            parser.error(f"there is no row {name!r}; choose from {', '.join(ROWS)}")
    path = arguments.json
    if path and (path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)):
        parser.error(f"--json: cannot write {path}")
    return arguments


def _build() -> Programs:
    build = [find("cargo"), "build", "--locked", "--release", "--package=bucketline", "--bins"]
    require(subprocess.call(build, cwd=ROOT) == 0, "the build failed")
    return Programs.within(ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release")


def main() -> int:
    arguments = _arguments()
    programs = arguments.programs or _build()
    if machine.file_system(arguments.tmpfs) != "tmpfs":
        print(f"warning: {arguments.tmpfs} is no tmpfs, so times include a disk's", file=sys.stderr)
    started = time.monotonic()
    with scratch(arguments.tmpfs) as work:
        lab = Lab(programs, work, arguments.mib * MIB, arguments.runs, arguments.disk)
        report = Report(machine.describe(programs, work), lab.size, lab.runs, lab.results)
        for name in dict.fromkeys(arguments.rows or [row.__name__ for row in USUAL]):
            try:
                for verdict in ROWS[name](lab):
                    report.verdicts.append((name, verdict))
            except Failure as failure:
                report.errors[name] = str(failure)
    report.seconds = time.monotonic() - started
    print(report.markdown())
    if arguments.json:
        arguments.json.write_text(json.dumps(report.json(), indent=2) + "\n")
    return int(report.has_failures())
