"""A real Ray cluster of two nodes, in a network namespace that has only loopback.

Some of Ray's servers listen on every interface, whatever the node's address.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

# For 127.0.0.1 Ray would put the address with which this machine reaches the internet.
_HOST, _PORT = "127.0.0.2", 6400
ADDRESS = f"{_HOST}:{_PORT}"
CHECKOUT = Path(__file__).resolve().parents[1]


class Cluster:
    def __init__(self, folder, enter):
        self._folder, self._enter, self._started = folder, enter, []
        # Without this file Ray asks the clouds' metadata services, even with usage reporting off.
        (folder / "ray_bootstrap_config.yaml").write_text("{}")
        self._environment = {
            key: value
            for key, value in os.environ.items()
            if not key.startswith("RAY_") and not key.lower().endswith("_proxy")
        } | {
            "HOME": str(folder),
            "PYTHONPATH": str(CHECKOUT),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_TMPDIR": str(folder),
            "RAY_USAGE_STATS_ENABLED": "0",
            "ORT_DISABLE_TELEMETRY": "1",
        }

    def python(self, *arguments, **keywords):
        """Start Python inside the namespace."""
        command = [*self._enter, sys.executable, *map(str, arguments)]
        keywords = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | keywords
        self._started.append(
            subprocess.Popen(command, env=self._environment, text=True, **keywords)
        )
        return self._started[-1]

    def add_node(self, *flags):
        """Start a node with one core, and wait until it is up."""
        log = self._folder / f"node{len(self._started)}.log"
        first_port = 20_000 + 1_000 * len(self._started)
        with log.open("w") as file:
            node = self.python(
                *("-u", "-m", "ray.scripts.scripts", "start", "--block", "--disable-usage-stats"),
                *(f"--node-ip-address={_HOST}", "--num-cpus=1", "--num-gpus=0"),
                f"--object-store-memory={100 * 2**20}",
                *(f"--min-worker-port={first_port}", f"--max-worker-port={first_port + 999}"),
                *flags,
                stdout=file,
                stderr=file,
            )
        while "--block" not in log.read_text():
            assert node.poll() is None, log.read_text()
            time.sleep(0.05)

    def busy_workers(self):
        """The processes that are running a call of freshedge's now."""
        found = []
        for process in self._processes():
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith("ray::_call"):
                    found.append(process)
        return found

    def stop(self):
        for process in self._processes():
            with suppress(psutil.Error):
                process.kill()
        for process in self._started:
            process.wait()

    def _processes(self):
        roots = [psutil.Process(one.pid) for one in self._started if one.poll() is None]
        return [*roots, *(child for root in roots for child in root.children(recursive=True))]


@contextmanager
def two_nodes(program):
    with ExitStack() as stack:
        # Short, for the paths of Ray's sockets.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ray", dir="/tmp")))
        script = f"{program('ip')} link set lo up && echo up && exec cat"
        holder = stack.enter_context(
            subprocess.Popen(
                [program("unshare"), "--map-root-user", "--net", "sh", "-c", script],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        )
        assert holder.stdout.readline() == b"up\n", "no network namespace could be made"
        enter = [program("nsenter"), f"--target={holder.pid}", "-U", "-n", "--preserve-credentials"]
        cluster = Cluster(folder, enter)
        stack.callback(cluster.stop)
        cluster.add_node("--head", f"--port={_PORT}", "--include-dashboard=false")
        cluster.add_node(f"--address={ADDRESS}")
        yield cluster
