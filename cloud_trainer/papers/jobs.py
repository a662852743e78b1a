"""One run of one method, and what comes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

Point: TypeAlias = Mapping[str, float | str]
"""The settings that a paper sweeps."""
Curve: TypeAlias = list[tuple[int, float]]
"""A figure after so many steps of training, at even intervals."""


@dataclass(frozen=True)
class Job:
    """One run of one method: all that its outcome depends on, beside the paper's code."""

    method: str
    point: Point
    seed: int
    steps: int
    """Of training. A rule has its learners' steps, so that it can draw the same world."""

    def __str__(self) -> str:
        return ", ".join(filter(None, [self.method, describe(self.point), f"seed {self.seed}"]))


@dataclass(frozen=True)
class JobOutcome:
    """The figures of a job. A learner also gives a curve, and a rule or a bound gives none."""

    figures: Mapping[str, float]
    curve: Curve = field(default_factory=list)
    series: Mapping[str, Curve] = field(default_factory=dict)
    """Other figures over time, for plots. They have no say in whether the run had settled."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """Such as exported actors, by the names that they get in the run's folder."""


def describe(point: Point) -> str:
    """A point in words."""
    return ", ".join(
        f"{key.replace('_', ' ')} {value if isinstance(value, str) else format(value, 'g')}"
        for key, value in point.items()
    )
