"""Load from another process: wrk, h2load and redis-benchmark."""

import json
import re
import struct
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from google.protobuf.message import Message

from benchmarks.speed.servers import LOAD_CORE, Server, pinned
from edge_agent.errors import FreshedgeError

IN_FLIGHT = 32
"""Requests that are under way at any moment."""
_GRPC_CONNECTIONS = 4
_GRPC_HEADERS = ["--header=content-type: application/grpc", "--header=te: trailers"]
_WRK_SCRIPT = """
local requests, at = {}, 0
function init()
    for _, path in ipairs({%s}) do table.insert(requests, wrk.format(nil, path)) end
end
function request()
    at = at %% #requests + 1
    return requests[at]
end
function done(summary, latency)
    local e = summary.errors
    print(summary.requests, summary.duration, latency:percentile(99),
          e.connect + e.read + e.write + e.status + e.timeout)
end
"""


class HttpLoad(NamedTuple):
    per_second: float
    p99_ms: float
    """wrk also counts the requests that a stall kept it from sending."""


def over_http(server: Server, paths: Sequence[str], seconds: int) -> HttpLoad:
    """Ask for the paths in turn."""
    with _file((_WRK_SCRIPT % json.dumps(paths)[1:-1]).encode()) as script:
        flags = ["-t1", f"-c{IN_FLIGHT}", f"-d{seconds}", "-s", script]
        said = _run("wrk", *flags, f"http://{server.http}")
    requests, duration_us, p99_us, errors = map(float, said.splitlines()[-1].split())
    if errors:
        raise FreshedgeError(f"wrk met errors: {said}")
    return HttpLoad(1e6 * requests / duration_us, p99_us / 1000)


def over_grpc(server: Server, method: str, request: Message, seconds: int) -> float:
    """Calls a second. h2load reads no gRPC status, so the caller must check that they succeed."""
    body = request.SerializeToString()
    with _file(struct.pack(">BI", 0, len(body)) + body) as data:
        flags = [f"-c{_GRPC_CONNECTIONS}", f"-m{IN_FLIGHT // _GRPC_CONNECTIONS}", f"-D{seconds}"]
        url = f"http://{server.grpc}/edge_agent.v1.ReaderService/{method}"
        said = _run("h2load", *flags, *_GRPC_HEADERS, "-d", data, url)
    if not (found := re.search(r"(\d+) succeeded, 0 failed, 0 errored", said)):
        raise FreshedgeError(f"h2load met errors: {said}")
    return int(found[1]) / seconds


def of_redis(server: Server, command: Sequence[str], requests: int) -> float:
    """Commands a second, not pipelined."""
    flags = ["-h", server.http.host, "-p", server.http.port, "-c", IN_FLIGHT, "-n", requests]
    said = _run("redis-benchmark", *flags, "--csv", *command)
    return float(said.splitlines()[-1].split('","')[1])


@contextmanager
def _file(content: bytes) -> Iterator[str]:
    with NamedTemporaryFile() as file:
        file.write(content)
        file.flush()
        yield file.name


def _run(program: str, *arguments: object) -> str:
    command = pinned(LOAD_CORE, program, *arguments)
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout
