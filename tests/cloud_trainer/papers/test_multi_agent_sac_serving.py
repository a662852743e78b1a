"""MADSAC-DC's actors, from torch to real daemons."""

import json

import numpy as np
import pytest
import torch

from cloud_trainer.papers.jobs import Job
from cloud_trainer.papers.multi_agent_sac.networks import Actors
from cloud_trainer.papers.multi_agent_sac.serving import files_to_simulate
from cloud_trainer.papers.multi_agent_sac.states import own_sensors, state_of
from sim_harness.environments.sensing import SensingWorld, draw_workload


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """The files of actors with large random weights, which heed every input, and torch's orders."""
    workload = draw_workload(0, nodes=2, sensors=4, epochs=60, age_cap=8)
    world, folder = SensingWorld(workload), tmp_path_factory.mktemp("exported")
    torch.manual_seed(0)
    actors = Actors(world, own_sensors, [32, 32])
    for matrix, _ in actors.stack.layers:
        drawn = torch.randn_like(matrix)
        matrix.data = drawn - drawn.mean(1, keepdim=True)
    for name, content in files_to_simulate(actors, Job("dc", {}, 0, 0), workload, 1).items():
        (folder / name).write_bytes(content)
    taken = []

    def act(world):
        taken.append(actors(torch.from_numpy(state_of(world))[None])[0].argmax(1).numpy())
        return taken[-1]

    world.play(act)
    act(world)
    assert 0 in np.unique(taken)
    assert len(np.unique(taken)) > 3
    return folder, [
        f"{epoch},,n{node},refresh,s{4 * node + action - 1}"
        for (epoch, node), action in np.ndenumerate(taken)
        if action
    ]


@pytest.mark.parametrize("command", [["replay"], ["simulate", "--log"]], ids=lambda one: one[0])
def test_the_exported_actors_decide_as_torch_does(cli, exported, command):
    folder, orders = exported
    files = ["madsac-dc-0.csv.gz", "--fleet", "madsac-dc-0.toml", "--policy", "madsac-dc-0.onnx"]
    done = cli(*command, *files, "--decisions", "decisions.csv", "--json", cwd=folder)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["epochs"] == 60
    assert (folder / "decisions.csv").read_text().splitlines()[1:] == orders
