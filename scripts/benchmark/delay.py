"""Starts the delaying relay, and measures it alone so that a reader need not trust it."""

import socket
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmark.lab import Lab, Sample
from harness import nginx
from harness.data import MIB
from harness.process import (
    GRACE_SECONDS,
    LOOPBACK,
    is_a_line,
    port_of,
    read_until,
    require,
    reserve_port,
    spawn,
)

ROUND_TRIP = 0.05
# Many times what any window could pass in the round trips that this takes.
STREAM_BYTES = 256 * MIB


def relay(
    stack: ExitStack, lab: Lab, round_trip: float, ports: list[int], rates: Sequence[int] = ()
) -> list[int]:
    """New ports that lead to `ports`, with a round trip of so many seconds.

    With `rates`, all connections to a new port together get so many bytes a second.
    """
    listeners = [reserve_port(stack) for _ in ports]
    for listener in listeners:
        listener.listen(socket.SOMAXCONN)
    numbers = [listener.fileno() for listener in listeners]
    triples = zip(numbers, ports, rates or [0] * len(ports), strict=True)
    routes = [":".join(map(str, triple)) for triple in triples]
    command = [lab.tool("relay"), round(round_trip * 1e6), *routes]
    process = stack.enter_context(spawn(command, keep_open=numbers))
    require(read_until([process], is_a_line, GRACE_SECONDS)[0], "the relay did not start")
    return [port_of(listener) for listener in listeners]


@contextmanager
def origin(lab: Lab, file: Path, round_trip: float, rates: Sequence[int]) -> Iterator[nginx.Origin]:
    """An nginx that gives each peer its own rate, however many connections the peer opens."""
    with nginx.serve(file) as served, ExitStack() as stack:
        port = int(served.base.rpartition(":")[2])
        ports = relay(stack, lab, round_trip, [port] * len(rates), rates)
        served.detours = {peer: f"http://{LOOPBACK}:{it}" for peer, it in enumerate(ports, 1)}
        yield served


def _answer(listener: socket.socket) -> None:
    """Echoes two single bytes, then takes the stream and acknowledges it."""
    with listener.accept()[0] as client:
        client.settimeout(GRACE_SECONDS)
        for _ in range(2):
            client.sendall(client.recv(1))
        buffer, left = bytearray(MIB), STREAM_BYTES
        while left and (length := client.recv_into(buffer)):
            left -= length
        client.sendall(b"." if left == 0 else b"")


def calibrate(lab: Lab, _: Path) -> Sample:
    with ExitStack() as stack:
        listener = reserve_port(stack)
        listener.listen()
        listener.settimeout(GRACE_SECONDS)
        [port] = relay(stack, lab, ROUND_TRIP, [port_of(listener)])
        stack.enter_context(ThreadPoolExecutor()).submit(_answer, listener)
        client = stack.enter_context(socket.create_connection((LOOPBACK, port), GRACE_SECONDS))

        def exchange(block: bytes, times: int = 1) -> float:
            started = time.perf_counter()
            for _ in range(times):
                client.sendall(block)
            require(client.recv(1), "the relay lost data")
            return time.perf_counter() - started

        first, second = exchange(b"."), exchange(b".")
        stream = exchange(bytes(MIB), STREAM_BYTES // MIB)
    return {
        "seconds": second,
        "first_exchange_seconds": first,
        "stream_mib_per_second": STREAM_BYTES / MIB / stream,
    }
