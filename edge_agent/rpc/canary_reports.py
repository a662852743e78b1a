"""The plan of a canary, and the reports on it."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from edge_agent.v1 import operator_pb2


class CanaryPlan(NamedTuple):
    """The settings of a canary. 0 stands for the leader's default."""

    is_shadow_only: bool = False
    epochs: int = 0
    """The most for each stage."""
    live_nodes: int = 0
    wait_seconds: float = 30.0
    """For the nodes' answers to the push, if it comes to that."""


@dataclass(frozen=True)
class ToleranceStage:
    """A stage's figures for a tolerance policy. Wakes are an average sensor's."""

    samples: int
    real_wakes_per_day: float
    current_wakes_per_day: float
    candidate_wakes_per_day: float
    current_within_tolerance: float
    candidate_within_tolerance: float
    """This and the one before are estimated from the samples."""
    current_forecast_error: float
    candidate_forecast_error: float
    """Mean Brier scores. Lower is better."""
    share_done: float


@dataclass(frozen=True)
class Stage:
    """A canary's `shadow` or `live` stage. The costs are these nodes' share of the fleet's."""

    name: str
    nodes: list[str]
    epochs: int
    current_cost: float
    candidate_cost: float
    current_energy_j: float
    candidate_energy_j: float
    real_energy_j: float
    tolerance: ToleranceStage | None = None
    """In the place of the costs and energies, for a tolerance policy."""


@dataclass(frozen=True)
class Canary:
    """A canary's report. `verdict` is `better`, `worse`, `not enough evidence`, or None so far."""

    verdict: str | None
    reason: str | None
    push: int | None
    """The number of the push that it led to."""
    epochs: int
    stages: list[Stage]
    left_out: dict[str, str]
    """Nodes that took no part or left early, and why."""
    stage_seconds: float | None = None
    """How long `epochs` last."""


def canary_of(sent: operator_pb2.Canary) -> Canary:
    """From the message."""
    return Canary(
        verdict=sent.verdict or None,
        reason=sent.reason or None,
        push=sent.push or None,
        epochs=sent.epochs,
        stages=list(map(_stage, sent.stages)),
        left_out=dict(sorted(sent.left_out.items())),
        stage_seconds=sent.stage_seconds or None,
    )


def _stage(sent: operator_pb2.Stage) -> Stage:
    costs = sent.current_cost, sent.candidate_cost
    energies_j = sent.current_energy_j, sent.candidate_energy_j, sent.real_energy_j
    tolerance = None
    if sent.HasField("tolerance"):
        tolerance = ToleranceStage(
            *(getattr(sent.tolerance, f.name) for f in fields(ToleranceStage))
        )
    return Stage(sent.name, list(sent.nodes), sent.epochs, *costs, *energies_j, tolerance)
