"""The servers that are measured. Each has one core, and the load has another."""

import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

import psutil
import tomli_w

from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.rpc.address import Address
from sim_harness.simulation.fleet_file import free_addresses

_CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = _CORES[0], _CORES[-1]
VALUE = '{"temperature":21.5,"humidity":48}'
NO_EPOCHS_SECONDS = 1e9
_START_SECONDS = 300
_FILLED_AT_ONCE = 100

_NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    access_log off; keepalive_requests 1000000000; open_file_cache max=4096;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    proxy_cache_path cache keys_zone=values:8m;
    server {{ listen {origin} backlog=4096; default_type application/json; return 200 '{value}'; }}
    server {{
        listen {cache};
        location / {{ proxy_pass http://{origin}; proxy_cache values; proxy_cache_valid 1d; }}
    }}
}}
"""


class Server(NamedTuple):
    process: psutil.Process
    http: Address
    """Or whatever else it speaks, if it has only one port."""
    grpc: Address
    start_seconds: float

    def get(self, path: str) -> bytes:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.http}{path}", timeout=_START_SECONDS) as response:
            body: bytes = response.read()
        return body


def sensor_names(count: int) -> list[str]:
    return [f"sensor-{number}" for number in range(count)]


def readings_path(names: Sequence[str]) -> str:
    return "/v1/readings?sensor=" + "&sensor=".join(names)


def pinned(core: int, program: str, *arguments: object) -> list[str]:
    """The command that runs a program on one core."""
    if not (path := shutil.which(program) or shutil.which(program, path="/usr/sbin")):
        raise FreshedgeError(f"needs the program {program}; see docs/speed.md")
    return ["taskset", "--cpu-list", str(core), path, *map(str, arguments)]


@contextmanager
def empty_handlers() -> Iterator[Server]:
    http, grpc = free_addresses(2)
    command = [sys.executable, "-m", "benchmarks.speed.empty", grpc.port, http.port]
    with _running(command, http, grpc) as server:
        yield server


@contextmanager
def nginx() -> Iterator[tuple[Server, Address]]:
    """A proxy cache, and the address of its origin, which also stands in for a node's sensors."""
    cache, origin = free_addresses(2)
    with TemporaryDirectory() as folder:
        settings = _NGINX.format(cache=cache, origin=origin, value=VALUE)
        Path(folder, "nginx.conf").write_text(settings)
        command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
        with _running(command, cache, cache) as server:
            yield server, origin


@contextmanager
def redis() -> Iterator[Server]:
    (address,) = free_addresses(1)
    command = ["redis-server", "--bind", address.host, "--port", address.port, "--save", ""]
    with _running(command, address, address) as server:
        yield server


@contextmanager
def node(origin: Address, sensors: int, epoch_seconds: float = 1) -> Iterator[Server]:
    """As an operator runs it, with a state folder, and holding a sample of every sensor."""
    http, grpc = free_addresses(2)
    names = sensor_names(sensors)
    fleet = {
        "epoch_seconds": epoch_seconds,
        "lifetime_seconds": 86_400,
        "node": [{"name": "gateway", "grpc": str(grpc), "http": str(http)}],
        "sensor": [{"name": name, "source": f"http://{origin}/{name}"} for name in names],
    }
    with TemporaryDirectory() as folder:
        (path := Path(folder, "fleet.toml")).write_text(tomli_w.dumps(fleet))
        command = [sys.executable, "-m", "freshedge", "serve", path, "--state", f"{folder}/state"]
        with _running(command, http, grpc) as server:
            _fill(server, names)
            yield server


def _fill(server: Server, names: list[str]) -> None:
    """Over both APIs, since a node keeps an encoding for each."""
    with Client(str(server.grpc)) as client:
        for first in range(0, len(names), _FILLED_AT_ONCE):
            batch = names[first : first + _FILLED_AT_ONCE]
            if any(reading.status != "fresh" for reading in client.get_many(batch)):
                raise FreshedgeError("a node could not fetch its sensors")
            server.get(readings_path(batch))


@contextmanager
def _running(command: Sequence[object], http: Address, grpc: Address) -> Iterator[Server]:
    (program, *arguments), began = command, time.monotonic()
    with (
        TemporaryFile() as log,
        subprocess.Popen(
            pinned(SERVER_CORE, str(program), *arguments), stdout=log, stderr=log
        ) as process,
    ):
        try:
            while not _listens(http):
                if process.poll() is not None or time.monotonic() > began + _START_SECONDS:
                    log.seek(0)
                    raise FreshedgeError(f"{program} did not start: {log.read().decode()}")
                time.sleep(0.05)
            yield Server(psutil.Process(process.pid), http, grpc, time.monotonic() - began)
        finally:
            process.kill()


def _listens(address: Address) -> bool:
    with suppress(OSError), socket.create_connection(address):
        return True
    return False
