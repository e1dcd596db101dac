"""A source server that serves a directory, and daemons that can be killed and started again."""

import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from harness.cluster import Cluster
from harness.process import LOOPBACK, Process, await_listener, port_of, require, spawn
from harness.programs import Json, Programs

# How long a job, or catching up, may take. Only a stuck one needs it.
STUCK_SECONDS = 300.0


class Daemons:
    """The source serves `work/src`, and daemon I keeps its objects in `work/d-I`."""

    def __init__(
        self, stack: ExitStack, programs: Programs, work: Path, peers: int, settings: Sequence[str]
    ) -> None:
        self.stack, self.programs, self.work = stack, programs, work
        self.cluster = Cluster(stack, programs, work, peers, settings)
        self.ids = self.cluster.ids
        self.source_dir = work / "src"
        self.source_dir.mkdir()
        # By id, with 0 for the source.
        self.running: dict[int, tuple[Process, ExitStack]] = {}
        stack.callback(self._kill_all)

    def data_dir(self, peer: int) -> Path:
        return self.work / f"d-{peer}"

    def start(self, member: int, flags: Sequence[str] = (), prefix: Sequence[str] = ()) -> None:
        """Starts a daemon, or with 0 the source, and waits until it listens."""
        port, log = port_of(self.cluster.sockets[member]), self.work / f"{member}.log"
        role: list[object] = [self.programs.source, f"--dir={self.source_dir}"]
        if member:
            role = [self.programs.peer, f"--id={member}", f"--data-dir={self.data_dir(member)}"]
        command = [*prefix, *role, self.cluster.config, f"--listen={LOOPBACK}:{port}", *flags]
        life = ExitStack()
        errors = life.enter_context(log.open("ab"))
        process = life.enter_context(spawn(command, stdout=subprocess.DEVNULL, stderr=errors))
        self.running[member] = (process, life)
        await_listener(process, port, log)

    def signal(self, member: int, number: signal.Signals) -> None:
        process = self.running[member][0]
        require(process.poll() is None, f"member {member} has exited with {process.returncode}")
        os.kill(process.pid, number)

    def kill(self, member: int) -> None:
        self.running.pop(member)[1].close()

    def _kill_all(self) -> None:
        for member in list(self.running):
            self.kill(member)

    def ask(self, words: Sequence[object]) -> "Command":
        return Command([self.programs.bucketline, *words, self.cluster.config])


class Command:
    """One of the operator's commands, running in the background."""

    def __init__(self, words: Sequence[object]) -> None:
        self.words, self.began = " ".join(map(str, words[1:-1])), time.monotonic()
        self.life = ExitStack()
        self.out, self.errors = (self.life.enter_context(_scratch_file()) for _ in range(2))
        self.process = self.life.enter_context(spawn(words, stdout=self.out, stderr=self.errors))

    def is_over(self) -> bool:
        is_over = self.process.poll() is not None
        require(is_over or time.monotonic() - self.began < STUCK_SECONDS, f"{self.words} hangs")
        return is_over

    def finish(self) -> tuple[int, str, str]:
        """Its exit status, its standard output and its standard error."""
        with self.life:
            wait_for(self.words, self.is_over)
            self.out.seek(0)
            self.errors.seek(0)
            return self.process.returncode, self.out.read().decode(), self.errors.read().decode()

    def result(self) -> Json:
        """The JSON of a command that must succeed."""
        status, out, errors = self.finish()
        require(status == 0, f"{self.words} failed: {errors[-2000:]}")
        result: Json = json.loads(out)
        return result


def _scratch_file() -> IO[bytes]:
    return tempfile.TemporaryFile()


def wait_for(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + STUCK_SECONDS + 1
    while not holds():
        require(time.monotonic() < deadline, f"waited in vain for {what}")
        time.sleep(0.02)
