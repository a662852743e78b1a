"""The curricula of the replacement policy: one scenario, generated traces, or a log."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from cloud_trainer.curriculum import EVERY_SCENARIO, Curriculum
from cloud_trainer.replacement.rollout import GreedyEviction, evaluation_cost
from cloud_trainer.weights import Weights
from edge_agent.errors import BadInputError
from edge_agent.policy.evictors import FALLBACK
from edge_agent.policy.rules import Index
from sim_harness.bounded_world import BoundedWorld
from sim_harness.scenarios import SCENARIOS, Settings, build, parse
from sim_harness.scenarios.traces import trace_world
from sim_harness.workload import Workload

_ROLLOUT_READS = 30_000
_LONGEST_READS = 150_000


class _ReplacementCurriculum(Curriculum):
    """A curriculum that counts an actor's cost once the caches are warm."""

    baseline = FALLBACK.name
    warm_share = 0.25

    def costs(self, workloads: list[Workload], actor: Weights | None) -> list[float]:
        costs = []
        for workload in workloads:
            world = BoundedWorld(workload, Index(), GreedyEviction(actor) if actor else FALLBACK)
            world.warm_up(int(workload.epochs * self.warm_share))
            world.run()
            costs.append(evaluation_cost(world))
        return costs


def of_scenario(spec: str) -> Curriculum:
    """The curriculum that `--scenario` names."""
    if spec == EVERY_SCENARIO:
        return EveryTrace()
    name, settings = parse(spec)
    if settings.capacity is None:
        raise BadInputError(f"scenario {name}: training replacement needs --capacity")
    return ReplacementOnScenario(name, settings)


@dataclass(frozen=True)
class ReplacementOnScenario(_ReplacementCurriculum):
    """New draws of one scenario."""

    name: str
    settings: Settings

    def draw(self, rng: Generator) -> list[Workload]:
        workload = build(self.name, self.settings, rng)
        return [workload.between(0, _epochs_with(workload, _ROLLOUT_READS))]

    def validation(self, rng: Generator) -> list[Workload]:
        return self.draw(rng) + self.draw(rng)


class EveryTrace(_ReplacementCurriculum):
    """Generated traces of every kind, and now and then a ring of cells. `default` learns here."""

    def draw(self, rng: Generator) -> list[Workload]:
        worlds = [trace_world(rng) for _ in range(3)]
        if rng.random() < 0.2:
            sizes = {"nodes": int(rng.integers(2, 6)), "capacity": int(rng.integers(10, 80))}
            settings = SCENARIOS["cells"].defaults.model_copy(update=sizes | {"epochs": 2_500})
            worlds.append(build("cells", settings, rng))
        return worlds

    def validation(self, rng: Generator) -> list[Workload]:
        return [trace_world(rng) for _ in range(16)]


@dataclass(frozen=True)
class ReplacementOnLog(_ReplacementCurriculum):
    """Recorded demand. Actors are compared on its last fifth, which no rollout reaches."""

    workload: Workload
    warm_share = 0.8

    def draw(self, rng: Generator) -> list[Workload]:
        seen = self.workload.between(0, max(int(self.workload.epochs * self.warm_share), 1))
        epochs = min(
            _epochs_with(seen, self._reads), max(int(seen.epochs * rng.uniform(0.7, 1.1)), 1)
        )
        start = int(rng.integers(seen.epochs - epochs + 1))
        return [_resized(seen.between(start, start + epochs), float(rng.lognormal(0, 0.3)))]

    def validation(self, rng: Generator) -> list[Workload]:
        stop = self.workload.epochs
        end = self.workload.between(stop - _epochs_with(self.workload, 2 * self._reads), stop)
        return [end, _resized(end, 0.8)]

    @property
    def _reads(self) -> int:
        """Enough to turn the largest cache over many times."""
        largest = max(node.capacity or 0 for node in self.workload.fleet.nodes)
        return min(max(_ROLLOUT_READS, 30 * largest), _LONGEST_READS)


def _epochs_with(workload: Workload, reads: int) -> int:
    """How many epochs hold about this many reads."""
    share = reads / max(int(workload.requests.count.sum()), 1)
    return int(np.clip(workload.epochs * share, 1, workload.epochs))


def _resized(workload: Workload, factor: float) -> Workload:
    """The same reads in other caches, so that an actor cannot learn a short log by heart."""
    nodes = [
        node.model_copy(
            update={
                "capacity": node.capacity and max(round(node.capacity * factor), 1),
                "capacity_mb": node.capacity_mb and node.capacity_mb * factor,
            }
        )
        for node in workload.fleet.nodes
    ]
    return replace(workload, fleet=workload.fleet.changed(node=nodes))
