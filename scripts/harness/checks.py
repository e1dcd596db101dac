"""The frame of a check script: its argument, and a line for each case."""

import argparse
import time
from collections.abc import Callable, Iterable

from harness.process import Failure
from harness.programs import Programs

# A name, and a function that fails or says what it saw.
Case = tuple[str, Callable[[], str]]

# For one download, with debug builds on a busy machine. Only a hang needs it.
TIMEOUT_SECONDS = 180.0
# Costs are checked, so a busy machine must not make a peer or the origin look late.
PATIENT = ("--patience=60s", "--give-up-after=120s", "--source-timeout=180s")


def programs_from_arguments(description: str | None) -> Programs:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "programs", metavar="DIR", type=Programs.within, help="where the built programs are"
    )
    programs: Programs = parser.parse_args().programs
    return programs


def run_cases(cases: Iterable[Case]) -> int:
    """Runs every case, and gives the script's exit status."""
    passed = failed = 0
    for name, case in cases:
        started = time.monotonic()
        try:
            result, seen = "pass", case()
            passed += 1
        except Failure as failure:
            result, seen = "FAIL", str(failure)
            failed += 1
        print(f"{result}  {name}: {seen} [{time.monotonic() - started:.1f} s]", flush=True)
    print(f"{passed} passed, {failed} failed")
    return int(failed > 0)
