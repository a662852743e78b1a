import json
import subprocess
import sys
from unittest.mock import Mock

import numpy as np

from benchmarks import large_fleet, tolerance_node
from benchmarks.soak.sensors import serving_sensors
from edge_agent.daemon.node.node import build_node
from edge_agent.daemon.persistence.checkpointer import checkpointing
from edge_agent.daemon.rollout import outcomes
from edge_agent.daemon.runtime.clock import SystemClock
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.loading import load_policies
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


async def test_the_steady_state_of_tolerances_is_one_that_a_node_restores(tmp_path):
    with serving_sensors() as sensors:
        path = tolerance_node.write_fleet(tmp_path / "steady", sensors, 5, tolerance=0.3)
    await tolerance_node.write_state(path, 400)
    node = build_node(read_fleet(path), 0, load_policies(None), SystemClock())
    async with checkpointing(node, path.with_name(tolerance_node.NODE)):
        assert set(node.current.generation.tracking.samples) == {tolerance_node.LEARNED_SAMPLES}
        assert np.diff(node.planner.schedule.due_at).round().tolist() == [100] * 4
        assert all(entry.forecast for entry in node.cache.entries)
    await node.close()
