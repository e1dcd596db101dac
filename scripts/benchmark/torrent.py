"""Trials of libtorrent, with the origin as a web seed and every peer connected to every other."""

import hashlib
import json
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmark.lab import TIMEOUT_SECONDS, Sample
from harness.data import KIB, check_copies
from harness.nginx import Origin
from harness.process import (
    GRACE_SECONDS,
    Failure,
    finish,
    is_a_line,
    output_of,
    read_until,
    require,
    reserve_port,
    spawn,
)


@dataclass(frozen=True)
class Tuning:
    piece_bytes: int
    settings: dict[str, int]


# A peer commits to one piece of the web seed at a time, picked rarest first, so that few pieces are
# drawn twice. This is what a slow origin calls for.
SHORT_REQUESTS = Tuning(
    128 * KIB,
    {
        "initial_picker_threshold": 0,
        "max_out_request_queue": 8,
        "request_queue_time": 1,
        "urlseed_max_request_bytes": 128 * KIB,
        "urlseed_pipeline_size": 1,
    },
)
# libtorrent's own request sizes, which lean on the origin, and may win when that is fast.
LONG_REQUESTS = Tuning(256 * KIB, {})


@cache
def installation() -> tuple[str, str]:
    """A Python that has libtorrent, and libtorrent's version."""
    for python in (sys.executable, "/usr/bin/python3"):
        with suppress(Failure, OSError):
            version = output_of([python, "-c", "import libtorrent; print(libtorrent.__version__)"])
            return python, version.strip()
    raise Failure("libtorrent is missing; install python3-libtorrent, or `pip install libtorrent`")


@cache
def _metainfo(file: Path, piece_bytes: int) -> Path:
    """A torrent of `file` with no tracker. Its hashes are SHA-1, libtorrent's cheapest."""
    with file.open("rb") as stream:
        pieces = iter(lambda: stream.read(piece_bytes), b"")
        hashes = b"".join(hashlib.sha1(piece).digest() for piece in pieces)
    form = b"d4:infod6:lengthi%de4:name4:file12:piece lengthi%de6:pieces%d:%see"
    path = file.with_name(f"{file.name}-{piece_bytes}.torrent")
    path.write_bytes(form % (file.stat().st_size, piece_bytes, len(hashes), hashes))
    return path


def from_origin(tuning: Tuning, file: Path, peers: int, origin: Origin, work: Path) -> Sample:
    program = [installation()[0], "-I", Path(__file__).with_name("torrent_peer.py")]
    directories = [work / f"peer-{peer}" for peer in range(1, peers + 1)]
    with ExitStack() as stack:
        # libtorrent tells peers apart by their addresses, so each has its own on loopback.
        addresses = [reserve_port(stack, f"127.0.0.{10 + i}").getsockname() for i in range(peers)]
        processes = []
        for index, directory in enumerate(directories):
            directory.mkdir()
            job = {
                "torrent": str(_metainfo(file, tuning.piece_bytes)),
                "settings": tuning.settings,
                "url": origin.plain_url(index + 1),
                "directory": str(directory),
                "listen": addresses[index],
                "dial": addresses[:index],
            }
            command = [*program, json.dumps(job)]
            processes.append(stack.enter_context(spawn(command, stdin=subprocess.PIPE)))
        require(all(read_until(processes, is_a_line, GRACE_SECONDS)), "libtorrent did not start")

        started = time.perf_counter()
        for process in processes:
            assert process.stdin
            process.stdin.write(b"\n")
        require(all(read_until(processes, is_a_line, TIMEOUT_SECONDS)), "a libtorrent peer died")
        seconds = time.perf_counter() - started

        # They leave in good order, so that what they have queued reaches their files.
        for process in processes:
            assert process.stdin
            process.stdin.close()
            process.stdin = None
        used = [finish(process)[0] for process in processes]
        require(all(used), "a libtorrent peer died")
    check_copies(file, (directory / "file" for directory in directories))
    return {"seconds": seconds, "cpu_seconds": sum(map(float, used))}
