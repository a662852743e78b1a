"""Inflicts faults on a fleet under load, and checks its promises.

It kills nodes, cuts and throttles uplinks, hangs sensors, pushes policies and edits fleet files.
It runs in namespaces of its own, prints its figures as JSON, and exits with 1 if a check failed
or looked at nothing. docs/faults.md says what is checked.
"""

import argparse
import json
import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.soak import network
from benchmarks.soak.plan import SHORTEST_SECONDS, plan


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument(
        "--seconds", type=int, default=600, help="how long the rounds take, without the slow links"
    )
    parser.add_argument("--seed", type=int, default=1, help="decides the faults and the reads")
    parser.add_argument("--keep", type=Path, help="a new folder, for the nodes' logs and states")
    flags = parser.parse_args()
    if flags.seconds < SHORTEST_SECONDS:
        parser.error(f"--seconds must be at least {SHORTEST_SECONDS}")
    if network.is_isolated():
        return _soak(flags.seconds, flags.seed, flags.keep)
    if flags.keep and flags.keep.exists():
        parser.error(f"--keep: {flags.keep} exists, and the nodes must start with no state")
    if cause := network.obstacle():
        sys.exit(f"no namespaces can be made here: {cause}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with TemporaryDirectory(prefix="freshedge-") as folder:
        again = ["-m", __package__, *sys.argv[1:], f"--keep={flags.keep or folder}"]
        return network.run_isolated([sys.executable, *again])


def _soak(seconds: int, seed: int, folder: Path) -> int:
    # The process outside the namespaces needs none of this.
    from benchmarks.soak.checks import report  # noqa: PLC0415
    from benchmarks.soak.rounds import soak  # noqa: PLC0415

    folder.mkdir(parents=True, exist_ok=True)
    figures = report(soak(plan(seconds, seed), seed, folder))
    print(json.dumps({"seed": seed, **figures}, indent=2))
    if figures["failed"]:
        print(f"failed: {', '.join(figures['failed'])}", file=sys.stderr)
    return 1 if figures["failed"] else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
