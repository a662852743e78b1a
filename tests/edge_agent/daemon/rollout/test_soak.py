import json
import subprocess
import sys
from pathlib import Path

SOAK = Path(__file__).parents[4] / "benchmarks" / "swap_soak.py"


def test_a_short_soak_fails_no_read():
    command = [sys.executable, SOAK, "--swaps", "60"]
    figures = json.loads(subprocess.check_output(command, text=True))
    assert (figures["swaps"], figures["failed_reads"]) == (60, 0)
    assert figures["reads"] > 0
    assert [node["accepted"] for node in figures["nodes"].values()] == [60] * 3
