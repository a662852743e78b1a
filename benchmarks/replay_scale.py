"""How the time and memory of `freshedge replay` grow with the length of a log.

    python benchmarks/replay_scale.py [ROWS...] [-- FLAGS OF REPLAY...]

The log has 1,000 reads a second, in order of time, of 1,000 sensors of Zipf popularity.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

SENSORS = 1_000
ROWS_PER_SECOND = 1_000
_FIRST_SECOND = 1_767_607_200
_ROWS_AT_ONCE = 50_000
_REPLAY = """
import sys
from freshedge.cli import run
status = run(sys.argv[1:])
# Unlike ru_maxrss, this does not start from the size of the parent.
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(status)
"""


class Measurement(NamedTuple):
    """One run of the command, its start included."""

    rows: int
    seconds: float
    rows_per_second: float
    peak_rss_mb: float
    cpu_seconds: float


def measure(rows: Sequence[int], folder: Path, flags: Sequence[str] = ()) -> list[Measurement]:
    """Replay a log of each length in a child process. The logs are written in `folder`."""
    log, measurements = folder / "replay-scale.csv", []
    try:
        for length in rows:
            write_log(log, length)
            measurements.append(_replay(log, length, flags))
    finally:
        log.unlink(missing_ok=True)
    return measurements


def write_log(path: Path, rows: int) -> None:
    """A longer log starts with the rows of a shorter one."""
    rng, weights = np.random.default_rng(0), 1 / np.arange(1, SENSORS + 1)
    with path.open("w") as file:
        file.write("time,sensor\n")
        for first in range(0, rows, _ROWS_AT_ONCE):
            sensors = rng.choice(SENSORS, _ROWS_AT_ONCE, p=weights / weights.sum()).tolist()
            file.writelines(
                f"{_FIRST_SECOND + row / ROWS_PER_SECOND:.3f},sensor-{sensor}\n"
                for row, sensor in zip(range(first, rows), sensors, strict=False)
            )


def _replay(log: Path, rows: int, flags: Sequence[str]) -> Measurement:
    command = [sys.executable, "-c", _REPLAY, "replay", str(log), "--json", *flags]
    began, before = time.perf_counter(), os.times()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    seconds, after = time.perf_counter() - began, os.times()
    figures, peak_kib = done.stdout.splitlines()
    if json.loads(figures)["requests"] != rows:
        raise RuntimeError(f"a replay of {rows:,} rows gave {figures}")
    cpu_seconds = sum(after[2:4]) - sum(before[2:4])
    return Measurement(rows, seconds, rows / seconds, int(peak_kib) * 1024 / 1e6, cpu_seconds)


def main(arguments: list[str]) -> None:
    """Print a row for each length."""
    cut = arguments.index("--") if "--" in arguments else len(arguments)
    lengths = [int(text) for text in arguments[:cut]] or [100_000, 1_000_000, 10_000_000]
    print(
        "| rows | seconds | rows a second | peak memory (MB) | CPU seconds |\n|--:|--:|--:|--:|--:|"
    )
    with TemporaryDirectory() as folder:
        for length in lengths:
            (one,) = measure([length], Path(folder), arguments[cut + 1 :])
            print("| {:,} | {:.1f} | {:,.0f} | {:.0f} | {:.1f} |".format(*one), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
