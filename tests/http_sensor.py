"""A real HTTP device on loopback, whose replies a test sets."""

import json
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


class HttpSensor(ThreadingHTTPServer):
    """Each path answers with the number of times that it was asked, until `set` says otherwise."""

    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.hits = Counter()
        self.replies = {}
        self.holds = {}

    def url(self, path):
        return f"http://127.0.0.1:{self.server_port}/{path}"

    def set(self, path, body, status=200, headers=None):
        """Reply with these bytes, or with anything else as JSON."""
        if not isinstance(body, bytes):
            body, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}
        self.replies[path] = status, body, headers or {}

    def hold(self, path):
        """Hang until `release`."""
        self.holds[path] = threading.Event()

    def release(self, path):
        self.holds.pop(path).set()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sensor, path = self.server, urlsplit(self.path).path[1:]
        hold = sensor.holds.get(path)
        sensor.hits[path] += 1
        count = str(sensor.hits[path]).encode()
        if hold:
            hold.wait()
        status, body, headers = sensor.replies.get(path, (200, count, {}))
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Length": str(len(body)), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def serving_sensor():
    with HttpSensor() as sensor:
        threading.Thread(target=sensor.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield sensor
        finally:
            for path in list(sensor.holds):
                sensor.release(path)
            sensor.shutdown()
