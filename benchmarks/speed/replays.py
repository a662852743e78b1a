"""How the time and memory of `freshedge replay` grow with the length of a log.

The log has 1,000 reads a second, in order of time, of 1,000 sensors of Zipf popularity.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.rows import Effort, Rows, Target, ratio_row
from edge_agent.errors import FreshedgeError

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


def replay(effort: Effort) -> Rows:
    long, short = effort.most_rows, effort.most_rows // 10
    (long_mb, long_us), (short_mb, short_us) = _measure(long), _measure(short)
    what, peer, flat = f"A replay of {long:,} rows", f"{short:,} rows", Target(most=1.1)
    yield ratio_row(f"{what}: peak memory", [long_mb], peer, [short_mb], "{:.0f} MB", flat)
    yield ratio_row(f"{what}: time a row", [long_us], peer, [short_us], "{:.1f} µs", flat)


def _measure(rows: int) -> tuple[float, float]:
    """The real command's peak megabytes, and its microseconds a row with its start."""
    with TemporaryDirectory() as folder:
        _write_log(log := Path(folder, "log.csv"), rows)
        command = [sys.executable, "-c", _REPLAY, "replay", str(log), "--json"]
        began = time.perf_counter()
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        seconds = time.perf_counter() - began
    figures, peak_kib = done.stdout.splitlines()
    if json.loads(figures)["requests"] != rows:
        raise FreshedgeError(f"a replay of {rows:,} rows gave {figures}")
    return int(peak_kib) * 1024 / 1e6, 1e6 * seconds / rows


def _write_log(path: Path, rows: int) -> None:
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
