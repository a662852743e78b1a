"""The curricula of the refresh policy: one scenario, all of them, or a log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, log
from typing import Any

import numpy as np
from numpy.random import Generator

from cloud_trainer.curriculum import EVERY_SCENARIO, Curriculum
from cloud_trainer.refresh.rollout import has_bounded_refreshes
from cloud_trainer.weights import Greedy, Weights
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.policy.rules import Index
from sim_harness.replay import replay_together
from sim_harness.scenarios import SCENARIOS, Settings, build, parse
from sim_harness.workload import Workload

_ROLLOUT_ROWS = 400_000
"""Items times epochs in one rollout: about a second's work."""
_VALIDATION_ROWS = 1_500_000
_MOST_WORLDS = 64
_LARGE_NODE = 30
_VAST_SHARE = 0.15
_QUIET_SHARE = 0.35


class _RefreshCurriculum(Curriculum):
    """A curriculum of workloads of equal length, which run side by side."""

    baseline = "the index rule"

    def costs(self, workloads: list[Workload], actor: Weights | None) -> list[float]:
        if actor and not all(np.isfinite(matrix).all() for matrix, _ in actor):
            return [inf] * len(workloads)  # the rule would stand in, and lend it a fair cost
        policy = Index() if actor is None else Greedy(actor)
        return [figures.cost for figures in replay_together(workloads, policy)]


@dataclass(frozen=True)
class RefreshOnScenario(_RefreshCurriculum):
    """New draws of one scenario."""

    name: str
    settings: Settings

    def draw(self, rng: Generator) -> list[Workload]:
        return self._worlds(int(rng.choice([300, 400, 700])), _ROLLOUT_ROWS, rng)

    def validation(self, rng: Generator) -> list[Workload]:
        return self._worlds(1_500, _VALIDATION_ROWS // 4, rng)

    def _worlds(self, epochs: int, rows: int, rng: Generator) -> list[Workload]:
        epochs = min(_affordable(epochs, self.settings.all_sensors), self.settings.epochs)
        settings = self.settings.model_copy(update={"epochs": epochs})
        return _fill(rows, lambda: build(self.name, settings, rng))


class EveryScenario(_RefreshCurriculum):
    """All the scenarios, in fleets of every size, price and kind. `default` learns from these."""

    def draw(self, rng: Generator) -> list[Workload]:
        if rng.random() < _VAST_SHARE:
            return _fill(2 * _ROLLOUT_ROWS, lambda: build(*any_scenario(450, rng, vast=True), rng))
        epochs = int(rng.choice([400, 900, 1_800, 3_200], p=[0.25, 0.35, 0.25, 0.15]))

        def world() -> Workload:
            if rng.random() < _QUIET_SHARE:
                return quiet_world(epochs, rng)
            return build(*any_scenario(epochs, rng), rng)

        return _fill(2 * _ROLLOUT_ROWS, world)

    def validation(self, rng: Generator) -> list[Workload]:
        busy = [build(*any_scenario(800, rng, vast=i < 3), rng) for i in range(80)]
        return busy + [quiet_world(800, rng) for _ in range(12)]


def of_scenario(spec: str) -> Curriculum:
    """The curriculum that `--scenario` names."""
    return EveryScenario() if spec == EVERY_SCENARIO else RefreshOnScenario(*parse(spec))


def any_scenario(epochs: int, rng: Generator, *, vast: bool = False) -> tuple[str, Settings]:
    """A scenario and its settings, each of which is most often near its default.

    A vast fleet has far more sensors than reads, so that one read says little of the next.
    """

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(log(low), log(high))))

    def sometimes(chance: float) -> bool:
        return bool(rng.random() < chance)

    shares = {"zipf": 5, "dashboards": 4, "sparse": 4, "mixed": 3, "bursts": 2, "steady": 1}
    if vast:
        shares = dict.fromkeys(shares, 1) | {"bursts": 3}
    name = str(rng.choice(list(shares), p=np.array([*shares.values()]) / sum(shares.values())))
    nodes = int(rng.choice([1, 2, 3, 5, 9], p=[0.2, 0.15, 0.45, 0.1, 0.1]))
    sensors = round(between(0.7, 300 / nodes) if sometimes(0.3) else between(6, 30))
    if vast:
        nodes = min(nodes, 3)
        sensors = round(between(400, 1_800) / nodes)
    age_cap = round(between(5, 400)) if sometimes(0.2) else 50
    mortal = sometimes(0.35)
    settings: dict[str, Any] = {
        "nodes": nodes,
        "sensors": sensors,
        "epochs": epochs,
        "energy_weight": between(0.01, 60) if sometimes(0.3) else between(0.7, 12),
        "traffic_weight": between(0.01, 10) if sometimes(0.3) else 1,
        "age_cap": age_cap,
        "slots": round(between(1, sensors + 0.4)) if sometimes(0.3) else 1,
        "lifetime": (age_cap if sometimes(0.4) else round(between(1, 200))) if mortal else inf,
        "wait_age": rng.choice([age_cap, 1, between(0.3, age_cap)], p=[0.5, 0.25, 0.25]),
        "min_interval": round(between(1, 30)) if sometimes(0.05) else 0,
        "share_demand": sometimes(0.7),
        "failing": rng.uniform(0, 0.5) if sometimes(0.12) else 0,
        "load": between(0.05, 10) if sometimes(0.4) else 1,
        "periods": "any" if sometimes(0.4) else "round",
        "day": between(500, 10_000),
    }
    if sensors > _LARGE_NODE and not vast and sometimes(0.5):
        # A large node that is as busy as a small one, sensor for sensor.
        scale = sensors / 10
        settings["slots"] = round(scale * between(0.4, 2))
        settings["load"] *= min(scale, 4) if name in ("zipf", "mixed") else scale
        settings["energy_weight"] /= scale
        settings["traffic_weight"] /= scale
    return name, Settings.model_validate(SCENARIOS[name].defaults.model_dump() | settings)


def quiet_world(epochs: int, rng: Generator) -> Workload:
    """One node as a household has it: few readers or none, often one sensor, and no `[cost]`.

    The cost is a mean over reads, so here one read weighs as much as hundreds in a busy fleet.
    With stated weights that makes constant fetching the best policy, and an actor would learn it.
    """
    name, settings = any_scenario(epochs, rng)
    sensors = 1 if rng.random() < 0.5 else round(np.exp(rng.uniform(log(2), log(60))))
    load = np.exp(rng.uniform(log(0.003), log(0.3))) / (20 if name in ("zipf", "steady") else 1)
    changes = {"nodes": 1, "sensors": sensors, "slots": 1, "load": float(load)}
    workload = build(name, settings.model_copy(update=changes), rng)
    # Readers may come late, leave early or never come, and ignore some of the sensors.
    first, last = rng.uniform([-epochs, 0], [epochs / 2, 2 * epochs])
    is_read = rng.random(sensors) < rng.uniform(0.2, 1.5)
    rows = workload.requests
    kept = is_read[rows.sensor] & (first <= rows.epoch) & (rows.epoch <= last)
    keys = workload.fleet.spec.model_dump(exclude_unset=True, exclude={"cost"})
    return replace(workload, fleet=Fleet(FleetSpec(**keys)), requests=rows.take(kept))


@dataclass(frozen=True)
class RefreshOnLog(_RefreshCurriculum):
    """Stretches of recorded demand. Actors are compared on its last quarter, which none sees."""

    workload: Workload
    # On a short log, luck alone makes the best of several actors look this much better.
    least_gain = 0.01

    @property
    def _cut(self) -> int:
        return max(self.workload.epochs * 3 // 4, 1)

    def draw(self, rng: Generator) -> list[Workload]:
        epochs = min(_affordable(700, len(self.workload.fleet.items)), self._cut)

        def stretch() -> Workload:
            start = int(rng.integers(self._cut - epochs + 1))
            return _repriced(self.workload.between(start, start + epochs), rng)

        return _fill(_ROLLOUT_ROWS, stretch)

    def validation(self, rng: Generator) -> list[Workload]:
        items, stop = len(self.workload.fleet.items), self.workload.epochs
        start = min(max(self._cut, stop - _affordable(5_000, items)), stop - 1)
        end = self.workload.between(start, stop)
        copies = min(_VALIDATION_ROWS // (items * end.epochs), 7)
        return [end, *(_repriced(end, rng) for _ in range(copies))]


def _repriced(workload: Workload, rng: Generator) -> Workload:
    """The same reads at other prices, so that an actor cannot learn a short log by heart."""
    if workload.fleet.items.needs_credit.any():
        return workload  # stated weights would lift the limit on its refreshes
    cost, factor = workload.fleet.spec.cost, float(np.exp(rng.normal(0, 0.35)))
    weights = {key: getattr(cost, key) * factor for key in ("energy_weight", "traffic_weight")}
    return replace(workload, fleet=workload.fleet.changed(cost=cost.model_copy(update=weights)))


def _affordable(epochs: int, items: int) -> int:
    """Fewer epochs for a large fleet, to bound a rollout's time and memory."""
    return min(epochs, max(6 * _ROLLOUT_ROWS // max(items, 1), 120))


def _fill(rows: int, draw: Callable[[], Workload]) -> list[Workload]:
    workloads: list[Workload] = []
    while rows > 0 and len(workloads) < _MOST_WORLDS:
        workloads.append(draw())
        if has_bounded_refreshes(workloads[-1]):
            break
        rows -= len(workloads[-1].fleet.items) * workloads[-1].epochs
    return workloads
