"""An epoch's features and decision, beside the bare call of onnxruntime."""

from collections.abc import Callable
from statistics import mean
from time import perf_counter

import numpy as np

from benchmarks.speed.rows import Effort, Rows, Target, in_turns, ratio_row
from benchmarks.speed.servers import sensor_names
from edge_agent.core.refresh.features import FEATURE_COUNT
from edge_agent.daemon.node.node import build_node
from edge_agent.daemon.runtime.clock import SimulatedClock
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec, NodeSpec, SensorSpec
from edge_agent.policy.loading import default_actor, load_policies
from edge_agent.policy.model import INPUT_NAME, OUTPUT_NAME, open_session

_WARM_EPOCHS, _TIMED_EPOCHS = 200, 40
_MS = "{:.2f} ms"


def decisions(effort: Effort) -> Rows:
    many = min(10_000, effort.most_sensors)
    few = many // 10
    sides = {
        "many": _epochs(many),
        "bare": _bare(many),
        "few": _epochs(few),
        "bare few": _bare(few),
    }
    ms = in_turns(effort.rounds, sides)
    what, bare = "An epoch's decision, {:,} sensors".format, "the bare onnxruntime call"
    yield ratio_row(what(many), ms["many"], bare, ms["bare"], _MS, Target(most=20))
    yield ratio_row(what(many), ms["many"], f"at {few:,}", ms["few"], _MS, Target(most=12))
    yield ratio_row(what(few), ms["few"], bare, ms["bare few"], _MS)


def _epochs(sensors: int) -> Callable[[], float]:
    """A node's mean time for an epoch, with a fifth of its sensors read on timers."""
    spec = FleetSpec(
        node=[NodeSpec(name="gateway", refreshes_per_epoch=sensors // 100)],
        sensor=[
            SensorSpec(name=name, source=f"http://localhost/{name}", energy_j=10 / sensors)
            for name in sensor_names(sensors)
        ],
    )
    node = build_node(Fleet(spec), 0, load_policies(None), SimulatedClock())
    rng = np.random.default_rng(0)
    timed = rng.permutation(sensors)[: sensors // 5]
    periods = rng.choice([5, 10, 15, 30, 60], len(timed))
    popularity = 1 / np.arange(1, sensors + 1)

    def epoch_ms() -> float:
        epoch = node.counts.epoch
        strays = rng.choice(sensors, sensors // 10, p=popularity / popularity.sum())
        node.counts.count_own([*strays.tolist(), *timed[(epoch + timed) % periods == 0].tolist()])
        began = perf_counter()
        rows = node.epochs.order_refreshes(epoch, epoch + 1.0)
        ms = 1000 * (perf_counter() - began)
        node.planner.record_sample(rows, epoch, epoch + 1.0)
        return ms

    for _ in range(_WARM_EPOCHS):
        epoch_ms()
    return lambda: mean(epoch_ms() for _ in range(_TIMED_EPOCHS))


def _bare(rows: int) -> Callable[[], float]:
    session = open_session(default_actor().model)
    feed = {INPUT_NAME: np.random.default_rng(0).normal(size=(rows, FEATURE_COUNT)).astype("f4")}
    session.run([OUTPUT_NAME], feed)

    def mean_ms() -> float:
        began = perf_counter()
        for _ in range(_TIMED_EPOCHS):
            session.run([OUTPUT_NAME], feed)
        return 1000 * (perf_counter() - began) / _TIMED_EPOCHS

    return mean_ms
