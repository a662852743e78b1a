"""A daemon as a child process that cannot outlive its parent."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

_GRACE_SECONDS = 5.0


class DaemonProcess:
    """A daemon's child process.

    It exits when its standard input closes, which the system does however the parent ends.
    """

    def __init__(
        self, fleet_file: Path, node: str, policies: Sequence[str], log: IO[bytes]
    ) -> None:
        self._node = node
        self._log = log
        serve = ["serve", str(fleet_file), f"--node={node}", "--simulation"]
        serve += [f"--policy={policy}" for policy in policies]
        self._process = subprocess.Popen(
            # The child imports what this process does, and nothing from the working directory.
            [sys.executable, "-P", "-m", "freshedge", *serve],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            # Ctrl-C then reaches only the parent, which stops its children in good order.
            start_new_session=True,
        )

    def cause_of_exit(self) -> str | None:
        """Why it ended, in one line, if it has."""
        status = self._process.poll()
        if status is None:
            return None
        if status < 0:
            cause = signal.strsignal(-status)
        else:
            self._log.seek(0)
            last = self._log.read().decode(errors="replace").strip().rpartition("\n")[2]
            cause = (status and last.removeprefix("freshedge: ")) or f"exit status {status}"
        return f"the daemon of node {self._node!r} stopped: {cause}"

    def dismiss(self) -> None:
        """Tell it to exit."""
        if self._process.stdin:
            self._process.stdin.close()

    def reap(self) -> None:
        """Wait for its exit, and force one that does not come."""
        try:
            self._process.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            self._process.wait()


@contextmanager
def daemons(
    fleet_file: Path, nodes: Sequence[str], policies: Sequence[str]
) -> Iterator[list[DaemonProcess]]:
    """One process for each node. All are told to exit before any is waited for."""
    with ExitStack() as reaping, ExitStack() as dismissing:
        processes = []
        for node in nodes:
            log = reaping.enter_context(TemporaryFile())
            processes.append(process := DaemonProcess(fleet_file, node, policies, log))
            reaping.callback(process.reap)
            dismissing.callback(process.dismiss)
        yield processes
