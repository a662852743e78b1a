"""Real daemons, and ever new policies to push to them."""

import itertools
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import onnx
import psutil
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from edge_agent.client.client import Client
from edge_agent.errors import FreshedgeError
from edge_agent.policy.loading import default_actor, default_eviction_actor
from edge_agent.policy.model import name_of
from edge_agent.policy.signing import public_key_of, sign
from edge_agent.rpc.policy_reports import Change

PATIENCE_SECONDS = 120


class Daemon:
    """`freshedge serve`, with its state folder and its log beside the fleet file."""

    def __init__(self, fleet: Path, name: str, *flags: str, enter: Sequence[str] = ()) -> None:
        self.name, self._log = name, fleet.with_name(f"{name}.log")
        serve = ["serve", str(fleet), f"--node={name}", f"--state={fleet.with_name(name)}"]
        self._command = [*enter, sys.executable, "-m", "freshedge", *serve, *flags]

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """It does not wait for the node to be ready."""
        with self._log.open("a") as log:
            self.process = psutil.Popen(self._command, stdin=subprocess.DEVNULL, stderr=log)

    def kill(self) -> None:
        """With SIGKILL."""
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()

    def check_running(self) -> None:
        """Raise, with the end of its log, if it has ended."""
        if self.process.poll() is not None:
            raise FreshedgeError(f"{self.name} has ended:\n{self._log.read_text()[-2000:]}")

    def resident_mib(self) -> float:
        """Without the process that vets its policies."""
        return self.process.memory_info().rss / 2**20

    def cpu_seconds(self) -> float:
        """Of all its threads, and again without that process."""
        times = self.process.cpu_times()
        return times.user + times.system


def wait_for_links(top: Client, daemons: Sequence[Daemon]) -> None:
    """Until a node's status shows all these as connected."""
    deadline = time.monotonic() + PATIENCE_SECONDS + 5 * len(daemons)
    while time.monotonic() < deadline:
        for daemon in daemons:
            daemon.check_running()
        with suppress(FreshedgeError):
            if {node.name for node in top.status().nodes} >= {daemon.name for daemon in daemons}:
                return
        time.sleep(0.2)
    raise FreshedgeError("the daemons did not come up")


class SoakPolicies:
    """The shipped models, each time under a new hash, so that every node vets them anew."""

    def __init__(self) -> None:
        self._key = Ed25519PrivateKey.generate()
        self.public_key = public_key_of(self._key)
        shipped = {"refresh": default_actor(), "replacement": default_eviction_actor()}
        self._models = {name: onnx.load_from_string(p.model) for name, p in shipped.items()}
        self._numbers = itertools.count()

    def new(self, decision: str) -> bytes:
        """A file that no node has seen."""
        self._models[decision].doc_string = str(next(self._numbers))
        return self._models[decision].SerializeToString()

    def push(
        self, operator: Client, model: bytes, wait_seconds: float = PATIENCE_SECONDS
    ) -> Change:
        """Signed."""
        signature = sign(name_of(model), self._key)
        return operator.push_policy(model, signature=signature, wait_seconds=wait_seconds)
