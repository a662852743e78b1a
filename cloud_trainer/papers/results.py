"""Finished jobs, and how claims and plots look them up."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cloud_trainer.papers.jobs import Curve, Job, Point, describe
from cloud_trainer.papers.measure import Measure
from cloud_trainer.papers.settling import has_settled


@dataclass(frozen=True)
class JobRecord:
    """A finished job, as it is stored."""

    job: Job
    cpu_seconds: float
    figures: Mapping[str, float]
    curve: Curve
    series: Mapping[str, Curve]

    @property
    def is_unsettled(self) -> bool:
        """Whether it is a learner's, and more training might have changed it."""
        return bool(self.curve) and not has_settled(self.curve)


class Results:
    """Records in the paper's order of jobs. A point needs only enough keys to single it out."""

    def __init__(self, records: Iterable[JobRecord]) -> None:
        self.records = list(records)
        self.seeds = sorted({record.job.seed for record in self.records})

    def where(self, **point: float | str) -> "Results":
        """Only the records with these settings."""
        return Results(one for one in self.records if point.items() <= one.job.point.items())

    def methods(self) -> list[str]:
        """In the paper's order."""
        return list(dict.fromkeys(record.job.method for record in self.records))

    def points(self) -> list[Point]:
        """In the paper's order."""
        return list({describe(one.job.point): one.job.point for one in self.records}.values())

    def runs(self, method: str, /, **point: float | str) -> list[JobRecord]:
        """A method's record of each seed."""
        found = [one for one in self.where(**point).records if one.job.method == method]
        # A point that is given in full is not confused with those that add a key to it.
        found = [one for one in found if one.job.point == point] or found
        if sorted(one.job.seed for one in found) != self.seeds:
            raise LookupError(f"{len(found)} runs of {method} at {point}, not one for each seed")
        return sorted(found, key=lambda one: one.job.seed)

    def of(self, method: str, figure: str, /, **point: float | str) -> Measure:
        """One figure of a method at a point."""
        runs = self.runs(method, **point)
        return Measure(
            np.array([one.figures[figure] for one in runs]),
            frozenset(str(one.job) for one in runs if one.is_unsettled),
        )
