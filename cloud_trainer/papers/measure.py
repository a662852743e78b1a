"""A figure over seeds. Arithmetic pairs the seeds, so what a seed's runs share cancels."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from math import nan

import numpy as np
from scipy.special import stdtrit

from edge_agent.core.arrays import Floats

CONFIDENCE = 0.95
"""Of each end of an interval."""


@dataclass(frozen=True, eq=False)
class Measure:
    """One value for each seed, in order of seed."""

    values: Floats
    unsettled: frozenset[str] = frozenset()
    """The runs behind it that had not settled."""

    @property
    def mean(self) -> float:
        """Over the seeds."""
        return float(self.values.mean())

    @property
    def spread(self) -> float:
        """The standard deviation over the seeds, if there are several."""
        return float(self.values.std(ddof=1)) if len(self.values) > 1 else nan

    def interval(self) -> tuple[float, float]:
        """Where the true mean lies, by Student's t."""
        seeds = len(self.values)
        reach = float(stdtrit(seeds - 1, CONFIDENCE) * self.spread / seeds**0.5)
        return self.mean - reach, self.mean + reach

    def show(self, form: str) -> str:
        """The mean and the spread, in a format such as `.2f` or `.1%`."""
        spread = f" ± {self.spread:{form}}" if len(self.values) > 1 else ""
        return f"{self.mean:{form}}{spread}"

    def share_below(self, other: "Measure") -> "Measure":
        """By which share of `other` this is lower."""
        return (other - self) / other

    def __add__(self, other: "Measure | float") -> "Measure":
        return self._with(np.add, other)

    def __sub__(self, other: "Measure | float") -> "Measure":
        return self._with(np.subtract, other)

    def __mul__(self, other: "Measure | float") -> "Measure":
        return self._with(np.multiply, other)

    def __truediv__(self, other: "Measure | float") -> "Measure":
        return self._with(np.divide, other)

    def _with(
        self, operation: Callable[[Floats, Floats], Floats], other: "Measure | float"
    ) -> "Measure":
        if not isinstance(other, Measure):
            other = Measure(np.array([other], float))
        with np.errstate(divide="ignore", invalid="ignore"):
            return Measure(operation(self.values, other.values), self.unsettled | other.unsettled)


def smallest(measures: Iterable[Measure]) -> Measure:
    """Each seed's smallest: the margin of a claim about every point of a sweep."""
    return reduce(lambda one, other: one._with(np.minimum, other), measures)


def largest(measures: Iterable[Measure]) -> Measure:
    """Each seed's largest."""
    return reduce(lambda one, other: one._with(np.maximum, other), measures)


def average(measures: Iterable[Measure]) -> Measure:
    """Each seed's mean."""
    parts = list(measures)
    return reduce(Measure.__add__, parts) / len(parts)
