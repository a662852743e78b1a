"""The export of trained actors, as the files that `freshedge simulate` takes."""

import gzip

import numpy as np

from cloud_trainer.export import export_fleet_actors
from cloud_trainer.papers.jobs import Job
from cloud_trainer.papers.multi_agent_sac.networks import Actors
from cloud_trainer.papers.multi_agent_sac.states import AGE_ZERO
from edge_agent.policy.card import Card, Shape
from edge_agent.policy.fleet_actors import FLEET_FEATURE_VERSION
from sim_harness.fleet_text import fleet_text
from sim_harness.workload import Workload

_LOG_EPOCHS = 500


def files_to_simulate(
    actors: Actors, job: Job, evaluation: Workload, cost: float
) -> dict[str, bytes]:
    """The policy, and the fleet and some of the demand that it has learned."""
    training = {"method": job.method, "seed": job.seed, "steps": job.steps, **job.point}
    stem = f"madsac-dc-{job.seed}"
    return {
        f"{stem}.onnx": policy_file(actors, training, {"cost": cost}),
        f"{stem}.toml": fleet_text(evaluation.fleet).encode(),
        f"{stem}.csv.gz": _log(evaluation.between(0, _LOG_EPOCHS)),
    }


def policy_file(
    actors: Actors, training: dict[str, float | str], scores: dict[str, float]
) -> bytes:
    """Of actors with the sight `own_sensors`.

    A sensor's score is its logit less that of idling, so the best positive one is greedy.
    """
    (first, bias), *middle, last = actors.stack.arrays()
    shape = Shape(nodes=len(first), sensors=last[0].shape[-1] - 1)
    scales = np.tile(np.array(actors.scales, np.float32), shape.sensors)
    bias = bias + AGE_ZERO * first[:, ::2].sum(1, keepdims=True)
    matrix, last_bias = (part[..., 1:] - part[..., :1] for part in last)
    card = Card(
        decision="refresh",
        feature_version=FLEET_FEATURE_VERSION,
        shape=shape,
        training=training,
        scores=scores,
    )
    layers = [(first * scales[:, None], bias), *middle, (matrix, last_bias)]
    return export_fleet_actors(layers, card)


def _log(workload: Workload) -> bytes:
    fleet, reads = workload.fleet, workload.requests
    rows = [
        f"{time:g},{fleet.tree.names[node]},{fleet.sensors[sensor].name},{count}\n"
        for time, node, sensor, count in zip(
            reads.time, reads.node, reads.sensor, reads.count, strict=True
        )
    ]
    return gzip.compress("".join(["time,node,sensor,count\n", *rows]).encode(), mtime=0)
