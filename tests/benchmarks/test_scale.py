import json
import subprocess
import sys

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
    looks, look = [], outcomes._outcome
    monkeypatch.setattr(outcomes, "_outcome", lambda *what: looks.append(1) or look(*what))
    large_fleet.write_fleet(tmp_path / "fleet.toml", 300, 2, 1)
    await large_fleet.measure(tmp_path / "fleet.toml", large_fleet.Meter())
    assert 300 <= len(looks) <= 3 * 300
