"""Four mock providers of prices on one loopback port, as config/oracle/providers.toml describes.

Every request moves every price. `north`, `east` and `south` are honest, and each has its own shape
of reply and its own place for an API key. `west` behaves as it is told. Any API key that starts
with "demo-" is good.
"""

import json
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from harness.process import LOOPBACK

BATCHES = {"north": 50, "east": 25, "south": 100, "west": 40}
BEHAVIOURS = ("honest", "skewed", "silent", "equivocating")
TICK = Decimal("0.0001")


@dataclass(frozen=True)
class Served:
    """One line of the providers' log."""

    time: float
    provider: str
    api_key: str
    prices: dict[str, Decimal]


class Market(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self, port: int, west: str, keeps_log: bool) -> None:
        super().__init__((LOOPBACK, port), Handler)
        self.west, self.keeps_log = west, keeps_log
        self.log: list[Served] = []
        self.requests = 0
        self.lock = threading.Lock()

    def quote(self, provider: str, api_key: str, symbols: list[str]) -> dict[str, Decimal]:
        """Prices rise steadily, so one from an earlier round lies below a later round's range."""
        with self.lock:
            self.requests += 1
            factor = 1
            if provider == "west" and self.west == "skewed":
                factor = 3
            elif provider == "west" and self.west == "equivocating":
                factor = (-2, 1, 5)[zlib.crc32(api_key.encode()) % 3]
            ticks = self.requests + zlib.crc32(provider.encode()) % 7
            prices = {
                symbol: factor * (100 + zlib.crc32(symbol.encode()) % 900 + ticks * TICK)
                for symbol in symbols
            }
            if self.keeps_log:
                self.log.append(Served(time.time(), provider, api_key, prices))
        return prices

    def handle_error(self, request: object, client_address: object) -> None:
        """Peers hang up on requests that they no longer need."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Market

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query, (provider, _, rest) = parse_qs(url.query), url.path.strip("/").partition("/")
        symbols = [symbol for text in query.get("symbols", []) for symbol in text.split(",")]
        api_key = {
            "north": self.headers.get("X-Api-Key", ""),
            "east": query.get("apikey", [""])[0],
            "south": rest,
            "west": self.headers.get("Authorization", "").removeprefix("Bearer "),
        }.get(provider)
        if api_key is None or not 0 < len(symbols) <= BATCHES[provider]:
            self.reply(400, "no such provider, or too many symbols")
        elif not api_key.startswith("demo-"):
            # Real providers quote the key too, and some say that all is well.
            complaint = json.dumps({"error": f"the API key {api_key} is not valid"})
            self.reply(200 if provider == "north" else 401, complaint)
        elif provider == "west" and self.server.west == "silent":
            self.rfile.read(1)
            self.close_connection = True
        else:
            self.reply(200, body(provider, self.server.quote(provider, api_key, symbols)))

    def reply(self, status: int, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: object) -> None:
        """A line for each request would hold API keys."""


def body(provider: str, prices: dict[str, Decimal]) -> str:
    if provider == "north":
        now = int(time.time() * 1000)
        rows = [{"symbol": key, "price": str(it), "at": now} for key, it in prices.items()]
        return json.dumps({"error": None, "data": rows})
    if provider == "south":
        date = datetime.now(UTC).isoformat()
        lines = [f"{key};{date};{str(it).replace('.', ',')}\r\n" for key, it in prices.items()]
        return "Symbol;Time;Last\r\n" + "".join(lines)
    members = ", ".join(f'{json.dumps(key)}: {{"usd": {it}}}' for key, it in prices.items())
    return f"{{{members}}}"


@contextmanager
def market(port: int = 0, west: str = "honest", keeps_log: bool = True) -> Iterator[Market]:
    with Market(port, west, keeps_log) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
