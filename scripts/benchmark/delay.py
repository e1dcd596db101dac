"""Starts the delaying relay, and measures it alone so that a reader need not trust it."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from benchmark.lab import Lab, Sample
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


def relay(stack: ExitStack, lab: Lab, round_trip: float, ports: list[int]) -> list[int]:
    """New ports that lead to `ports`, with a round trip of so many seconds."""
    listeners = [reserve_port(stack) for _ in ports]
    for listener in listeners:
        listener.listen(socket.SOMAXCONN)
    numbers = [listener.fileno() for listener in listeners]
    routes = [f"{number}:{port}" for number, port in zip(numbers, ports, strict=True)]
    command = [lab.tool("relay"), round(round_trip * 1e6), *routes]
    process = stack.enter_context(spawn(command, keep_open=numbers))
    require(read_until([process], is_a_line, GRACE_SECONDS)[0], "the relay did not start")
    return [port_of(listener) for listener in listeners]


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
