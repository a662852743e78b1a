"""Judges a new policy on demand that its training never saw."""

from dataclasses import dataclass

from edge_agent.core.cost import Figures
from edge_agent.core.view import RefreshPolicy
from sim_harness.progress import Progress
from sim_harness.replay import replay
from sim_harness.rivals import standing_rivals
from sim_harness.workload import Workload

NEW = "new"
LEAST_GAIN = 0.005
"""A smaller share of the cost than this is within the luck of a short log."""


@dataclass(frozen=True)
class HeldBack:
    """The new policy's figures beside its rivals', and what follows from them."""

    figures: dict[str, Figures]
    better: bool
    verdict: str


def judge_held_back(workload: Workload, new: RefreshPolicy, progress: Progress) -> HeldBack:
    """The rules get their best settings for this very stretch, which the new policy does not."""
    own = replay(workload, new, progress).figures
    rivals = dict(standing_rivals(workload, progress))
    name = min(rivals, key=lambda rival: rivals[rival].cost)
    better = own.cost < rivals[name].cost * (1 - LEAST_GAIN)
    costs = f"it costs {own.cost:.3f} against {rivals[name].cost:.3f}"
    verdict = (
        f"The new policy is better than its best rival, {name}: {costs}."
        if better
        else f"The new policy is no better than {name}: {costs}. Use {name}."
    )
    return HeldBack({NEW: own, **rivals}, better, verdict)
