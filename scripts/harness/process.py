"""Child processes that never outlive their owner, and waits that always end."""

import os
import selectors
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NoReturn

LOOPBACK = "127.0.0.1"
# How long a process may take to start or to leave. Only a stuck one needs it.
GRACE_SECONDS = 60.0

Process = subprocess.Popen[bytes]
Stream = int | IO[bytes] | None


class Failure(Exception):
    """Something did not work, and the message says what."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Failure(otherwise)


def run_main(main: Callable[[], int]) -> NoReturn:
    """Runs a script, so that a signal unwinds it and a failure is one message."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    # A proxy would take traffic off loopback, and the other variables would change the settings.
    for name in list(os.environ):
        if name.startswith(("BUCKETLINE_", "AWS_")):
            del os.environ[name]
    os.environ["NO_PROXY"] = os.environ["no_proxy"] = f"{LOOPBACK},localhost"
    try:
        sys.exit(main())
    except (Failure, OSError) as error:
        sys.exit(f"error: {error}")


def find(program: str) -> str:
    """The path of a system program."""
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    if path is None:
        raise Failure(f"{program} is not installed")
    return path


@contextmanager
def spawn(
    command: Sequence[object],
    *,
    stdin: Stream = subprocess.DEVNULL,
    stdout: Stream = subprocess.PIPE,
    stderr: Stream = None,
    variables: dict[str, str] | None = None,
    keep_open: Sequence[int] = (),
) -> Iterator[Process]:
    """A process that is killed, with its own children, when the block ends."""
    with subprocess.Popen(
        [str(word) for word in command],
        bufsize=0,
        stdin=stdin,
        stdout=stdout,
        stderr=stderr,
        env=os.environ | variables if variables else None,
        pass_fds=keep_open,
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def finish(process: Process, seconds: float = GRACE_SECONDS) -> tuple[str, str]:
    """Waits for `process` to exit, and gives what it wrote to its two pipes."""
    try:
        out, errors = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        raise Failure(f"{name_of(process)} did not end within {seconds:g} s") from None
    return (out or b"").decode(errors="replace"), (errors or b"").decode(errors="replace")


def output_of(command: Sequence[object], seconds: float = GRACE_SECONDS) -> str:
    """Runs a command that must succeed, and gives its standard output."""
    with spawn(command, stderr=subprocess.PIPE) as process:
        out, errors = finish(process, seconds)
    require(process.returncode == 0, f"{name_of(process)} failed: {errors.strip()}")
    return out


def name_of(process: Process) -> str:
    assert isinstance(process.args, list)
    return Path(process.args[0]).name


def read_until(
    processes: Sequence[Process], is_enough: Callable[[bytes], bool], seconds: float
) -> list[bytes]:
    """Reads each process's output until that `is_enough` or ends. Returns the moment all have."""
    outputs = [b""] * len(processes)
    deadline = time.monotonic() + seconds
    with selectors.DefaultSelector() as selector:
        for index, process in enumerate(processes):
            assert process.stdout
            selector.register(process.stdout, selectors.EVENT_READ, index)
        while waiting := len(selector.get_map()):
            left = deadline - time.monotonic()
            require(left > 0, f"{waiting} of {len(processes)} were not done after {seconds:g} s")
            for key, _ in selector.select(left):
                more = os.read(key.fd, 1 << 16)
                outputs[key.data] += more
                if not more or is_enough(outputs[key.data]):
                    selector.unregister(key.fileobj)
    return outputs


def is_a_line(output: bytes) -> bool:
    return output.endswith(b"\n")


def reserve_port(stack: ExitStack, host: str = LOOPBACK) -> socket.socket:
    """A bound socket that refuses connections until it, or a child on its port, listens.

    Linux lets the child bind beside it, and meanwhile gives the port to nobody else.
    """
    reserved = stack.enter_context(socket.socket())
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind((host, 0))
    return reserved


def port_of(bound: socket.socket) -> int:
    return int(bound.getsockname()[1])


def await_listener(process: Process, port: int, log: Path) -> None:
    """Waits until `process` accepts connections."""
    deadline = time.monotonic() + GRACE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with suppress(ConnectionError), socket.create_connection((LOOPBACK, port)):
            return
        time.sleep(0.005)
    raise Failure(f"{name_of(process)} did not start: {log.read_text().strip()}")
