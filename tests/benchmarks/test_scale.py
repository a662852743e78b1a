import json
import subprocess
import sys
from unittest.mock import Mock

from benchmarks import large_fleet
from edge_agent.daemon.rollout import outcomes
from tests.conftest import CHECKOUT


def test_a_child_is_measured_at_its_root(program):
    program("ss")
    flags = ["--children", "1", "--seconds", "2", "--bounded"]
    command = [sys.executable, "-m", "benchmarks.tree_scale", *flags]
    step = json.loads(subprocess.check_output(command, cwd=CHECKOUT))
    assert step["children"] == 1
    assert all(step["each_second"][name] > 0 for name in ("bytes_in", "bytes_out", "samples"))


async def test_a_push_looks_at_each_node_a_few_times_however_many_answer(tmp_path, monkeypatch):
    counted = Mock(wraps=outcomes.Outcome)
    monkeypatch.setattr(outcomes, "Outcome", counted)
    large_fleet.write_fleet(tmp_path / "fleet.toml", 300, 2, 1)
    await large_fleet.measure(tmp_path / "fleet.toml", large_fleet.Meter())
    # Each node has one outcome to begin with, and each look makes another.
    assert 300 <= counted.call_count - 300 <= 3 * 300
