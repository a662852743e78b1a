"""A Docker engine of this run's own, which no other program can reach."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from supplies import say

BASE_IMAGE, PROMETHEUS_IMAGE = "smoke-base:local", "smoke-prometheus:local"
DOCKER = "/usr/bin/docker"
"""Debian's, which matches its engine."""
_SOCKET = "unix:///run/smoke.sock"
_CGROUP = "freshedge-smoke"
_PATIENCE_SECONDS = 600


def run(*command: str | Path, stdin: bytes = b"", cwd: Path | None = None) -> bytes:
    """A command's output. Its failure ends the run."""
    done = subprocess.run(command, input=stdin, cwd=cwd, capture_output=True, check=False)
    if done.returncode:
        output = (done.stdout + done.stderr).decode(errors="replace")[-4000:]
        sys.exit(f"smoke: {' '.join(map(str, command))}: exit status {done.returncode}\n{output}")
    return done.stdout


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"smoke: gave up waiting for {what}")
        time.sleep(1)


def in_own_namespaces(command: list[str]) -> int:
    """Run with no way out to any network. Whatever the command starts ends with it."""
    flags = ["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    try:
        return subprocess.call(["unshare", *flags, *command])
    finally:
        for top in Path("/sys/fs/cgroup").glob(f"**/{_CGROUP}"):
            for folder, _, _ in os.walk(top, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()


@contextmanager
def engine(cache: Path) -> Iterator[None]:
    """Within this block, `docker` and Compose talk to it alone."""
    # An empty /run hides the sockets of any other engine, and takes this one's.
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    run("ip", "link", "set", "lo", "up")
    for name in [name for name in os.environ if name.startswith(("DOCKER_", "COMPOSE_", "PIP_"))]:
        del os.environ[name]
    os.environ.update(DOCKER_HOST=_SOCKET, DOCKER_CONFIG="/run/client", DOCKER_BUILDKIT="0")
    os.environ.update(PATH=f"/usr/bin:/usr/sbin:{os.environ['PATH']}", no_proxy="*")
    settings = {
        "hosts": [_SOCKET],
        "data-root": str(cache / "engine"),
        "cgroup-parent": f"/{_CGROUP}",
        "deprecated-key-path": "/run/key.json",
    }
    Path("/run/daemon.json").write_text(json.dumps(settings))
    with (
        (cache / "engine.log").open("w") as log,
        subprocess.Popen(["dockerd", "--config-file=/run/daemon.json"], stderr=log) as daemon,
    ):
        try:
            wait_for("the engine", lambda: _answers(daemon, log.name))
            _import_images(cache)
            yield
        finally:
            daemon.terminate()


def _answers(daemon: subprocess.Popen[bytes], log: str) -> bool:
    if daemon.poll() is not None:
        sys.exit(f"smoke: the engine did not start; see {log}")
    return not subprocess.run([DOCKER, "version"], capture_output=True, check=False).returncode


def _import_images(cache: Path) -> None:
    if not run(DOCKER, "images", "--quiet", BASE_IMAGE):
        say("importing the base image")
        path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        run(DOCKER, "import", "--change", path, cache / "base.tar", BASE_IMAGE)
    if not run(DOCKER, "images", "--quiet", PROMETHEUS_IMAGE):
        # With the entry point and the data folder of Prometheus's own image.
        run(DOCKER, "import", cache / "prometheus.tar", "smoke-prometheus:packages")
        recipe = (
            "FROM smoke-prometheus:packages\n"
            "RUN install -d -o 65534 -g 65534 /prometheus\n"
            'ENTRYPOINT ["/usr/bin/prometheus"]\n'
        )
        run(DOCKER, "build", "--tag", PROMETHEUS_IMAGE, "-", stdin=recipe.encode())
