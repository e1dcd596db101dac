"""A cluster started as its users would: `bucketline init`, then one command for each member.

Unlike `bucketline run`, this leaves every setting at its default, and lets each peer have flags of
its own, such as a URL.
"""

import json
import socket
import subprocess
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from harness.process import (
    LOOPBACK,
    await_listener,
    finish,
    is_a_line,
    output_of,
    port_of,
    read_until,
    require,
    reserve_port,
    spawn,
)
from harness.programs import Json, Programs

# Takes the members' ports, and gives the ports at which the others are to dial them.
Detour = Callable[[list[int]], list[int]]


@dataclass(frozen=True)
class Ending:
    """How one peer's download ended."""

    status: int
    output: Path
    report: Json
    # All that it wrote to its standard output and error.
    said: str


@dataclass(frozen=True)
class Download:
    # From just before the first peer was launched until the last honest one said that it is done.
    seconds: float
    # The honest peers, by id.
    peers: dict[int, Ending]

    def outputs(self) -> list[Path]:
        """The honest peers' outputs. Fails unless each of them succeeded."""
        for peer, ending in self.peers.items():
            is_well = ending.status == 0 and ending.report.get("ok")
            require(is_well, f"peer {peer} failed (exit {ending.status}): {ending.said[-2000:]}")
        return [ending.output for ending in self.peers.values()]


class Cluster:
    """The keys, ports and files of one download, in `work`. They last as long as `stack`."""

    def __init__(
        self,
        stack: ExitStack,
        programs: Programs,
        work: Path,
        peers: int,
        settings: Sequence[str] = (),
        detour: Detour | None = None,
    ) -> None:
        self.stack, self.programs, self.work = stack, programs, work
        self.ids: Sequence[int] = range(1, peers + 1)
        # The source's comes first.
        self.sockets = [reserve_port(stack) for _ in range(peers + 1)]
        self.is_relayed = detour is not None
        ports = [port_of(reserved) for reserved in self.sockets]
        hosts = ",".join(f"{LOOPBACK}:{port}" for port in (detour(ports) if detour else ports))
        init = [programs.bucketline, "init", f"--dir={work}", f"--peers={peers}"]
        output_of([*init, f"--hosts={hosts}", *settings])
        self.config = f"--config={work / 'cluster.toml'}"

    def serve(self, file: Path, rate: int | None = None) -> None:
        """Starts the source server, and waits until it listens."""
        port, log = port_of(self.sockets[0]), self.work / "source.log"
        command = [self.programs.source, self.config, f"--listen={LOOPBACK}:{port}"]
        command += [f"--file={file}", *([f"--rate={rate}"] if rate else [])]
        errors = self.stack.enter_context(log.open("wb"))
        await_listener(self.stack.enter_context(spawn(command, stderr=errors)), port, log)

    def download(
        self,
        flags: Callable[[int], Sequence[str]],
        seconds: float,
        faulty: Collection[int] = (),
    ) -> Download:
        """Runs every peer with its `flags` until the honest ones are done, then stops them all."""
        with ExitStack() as stack:
            launches = {peer: self._prepare(stack, peer, flags(peer)) for peer in self.ids}
            started = time.perf_counter()
            processes = {peer: launch() for peer, launch in launches.items()}
            honest = {peer: process for peer, process in processes.items() if peer not in faulty}
            early = read_until(list(honest.values()), _is_done, seconds)
            elapsed = time.perf_counter() - started
            for process in processes.values():
                process.terminate()
            endings = {}
            for (peer, process), out in zip(honest.items(), early, strict=True):
                said = out.decode() + finish(process)[0] + self._path(peer, "log").read_text()
                path = self._path(peer, "json")
                report = json.loads(path.read_text()) if path.exists() else {}
                endings[peer] = Ending(process.returncode, self._path(peer, "out"), report, said)
        return Download(elapsed, endings)

    def _path(self, peer: int, suffix: str) -> Path:
        return self.work / f"peer-{peer}.{suffix}"

    def _prepare(
        self, stack: ExitStack, peer: int, flags: Sequence[str]
    ) -> Callable[[], subprocess.Popen[bytes]]:
        command = [self.programs.peer, self.config, f"--id={peer}", *flags]
        command += [f"--output={self._path(peer, 'out')}", f"--report={self._path(peer, 'json')}"]
        stdin = subprocess.DEVNULL
        if self.is_relayed:
            # A relay cannot refuse a dial for a peer that is not up yet, so the port listens now.
            self.sockets[peer].listen(socket.SOMAXCONN)
            stdin = self.sockets[peer].fileno()
            command.append("--listen=stdin")
        log = stack.enter_context(self._path(peer, "log").open("wb"))
        return lambda: stack.enter_context(spawn(command, stdin=stdin, stderr=log))


def _is_done(output: bytes) -> bool:
    """A peer prints one line when its file is in place, or with `--events` a `finished` event."""
    return b'"event":"finished"' in output if output.startswith(b"{") else is_a_line(output)
