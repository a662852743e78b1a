"""HTTP devices that keep their own record of every sample."""

import base64
import json
import random
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from benchmarks.soak.edits import FIELDS, PATHS, value_of
from benchmarks.soak.record import Taken


class Sensors(ThreadingHTTPServer):
    """Each path is a sensor. It measures when it is asked, and its value is the sample's number.

    A path of the edited sensors gives values that name it and the node that has asked.
    """

    request_queue_size = 256

    def __init__(self, host: str) -> None:
        super().__init__((host, 0), _Handler)
        self.url = f"http://{host}:{self.server_port}"
        self.taken: dict[str, list[Taken]] = defaultdict(list)
        self.node_at: dict[str, str] = {}
        """By address."""
        self.padding_bytes: dict[str, int] = {}
        """By sensor. Such a one replies with an object, which has the value as `number`."""
        self._releases: dict[str, threading.Event] = {}
        self._taking = threading.Lock()

    def server_bind(self) -> None:
        """Without the look-up of the host's name."""
        self.socket.bind(self.server_address)
        self.server_port = self.socket.getsockname()[1]

    @contextmanager
    def hanging(self, sensors: Collection[str]) -> Iterator[None]:
        """Within this block these measure, but hold their replies back."""
        release = threading.Event()
        self._releases |= dict.fromkeys(sensors, release)
        try:
            yield
        finally:
            release.set()

    def reply(self, path: str, address: str) -> object:
        if path in set(PATHS):
            return {field: value_of(self.node_at[address], path, field) for field in FIELDS}
        number = self.measure(path)
        if (size := self.padding_bytes.get(path)) is None:
            return number
        padding = base64.b85encode(random.Random(number).randbytes(size * 4 // 5))
        return {"number": number, "padding": padding.decode()}

    def measure(self, sensor: str) -> int:
        with self._taking:
            number = len(self.taken[sensor])
            self.taken[sensor].append(Taken(time.monotonic(), time.time()))
        if release := self._releases.get(sensor):
            release.wait()
        return number


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Sensors

    def handle(self) -> None:
        with suppress(ConnectionError):  # the node has been killed, or has given up
            super().handle()

    def do_GET(self) -> None:
        body = json.dumps(self.server.reply(self.path[1:], self.client_address[0])).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def serving_sensors(host: str = "127.0.0.1") -> Iterator[Sensors]:
    """On a free port."""
    with Sensors(host) as sensors:
        threading.Thread(target=sensors.serve_forever, daemon=True).start()
        try:
            yield sensors
        finally:
            sensors.shutdown()
