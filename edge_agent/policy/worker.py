"""The process in which `sandbox` has files vetted, under limits on memory and time."""

import math
import resource
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_POLICY_MEMORY_BYTES
from edge_agent.policy.card import VettingResult
from edge_agent.policy.vetting import findings_of

_MOST_SECONDS = 10
"""Of the processor, for one file. A model at its limits takes about three."""


def main() -> None:
    """Answer the socket at standard input until it closes."""
    pipe = Connection(0)
    _set_limit(resource.RLIMIT_CORE, 0)
    with suppress(OSError):  # not Linux
        # If the machine runs out of memory after all, this process goes and not the daemon.
        Path("/proc/self/oom_score_adj").write_text("1000")
    with suppress(OSError):
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        # Twice the limit, as onnxruntime takes memory in doubling steps.
        _set_limit(resource.RLIMIT_AS, pages * resource.getpagesize() + 2 * MAX_POLICY_MEMORY_BYTES)
    with suppress(EOFError, ConnectionError):
        pipe.send_bytes(b"ready")
        while True:
            pipe.send_bytes(_vet(*pipe.recv()).model_dump_json().encode())


def _vet(model: bytes, rows: int) -> VettingResult:
    _set_limit(resource.RLIMIT_CPU, math.ceil(time.process_time() + _MOST_SECONDS))
    try:
        return VettingResult(findings=findings_of(model, rows))
    except BadInputError as error:
        return VettingResult(cause=str(error)[:500])


def _set_limit(which: int, soft: int) -> None:
    hard = resource.getrlimit(which)[1]
    resource.setrlimit(which, (soft if hard == resource.RLIM_INFINITY else min(soft, hard), hard))


if __name__ == "__main__":
    main()
