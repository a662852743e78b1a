"""Measures freshedge beside its peers, and prints a table. Run it on an idle machine."""

import argparse
import sys

from benchmarks.speed.decisions import decisions
from benchmarks.speed.footprint import idle, memory
from benchmarks.speed.page import page
from benchmarks.speed.reads import rates, tail
from benchmarks.speed.replays import replay
from benchmarks.speed.rows import HEADER, Effort
from edge_agent.errors import FreshedgeError

PARTS = {part.__name__: part for part in (rates, decisions, tail, memory, idle, page, replay)}
_FULL = Effort(rounds=15, seconds=2, most_sensors=100_000, most_rows=10_000_000)
_QUICK = Effort(rounds=1, seconds=1, most_sensors=1_000, most_rows=20_000)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="too short and small to judge by")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is named {min(unknown)}; there are {', '.join(PARTS)}")
    print("|", " | ".join(HEADER), "|\n" + "|---" * len(HEADER) + "|", flush=True)
    try:
        for name in arguments.parts or PARTS:
            print(f"measuring {name}", file=sys.stderr)
            for row in PARTS[name](_QUICK if arguments.quick else _FULL):
                print("|", " | ".join(row), "|", flush=True)
    except FreshedgeError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
