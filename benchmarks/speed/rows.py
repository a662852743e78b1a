"""A line of the results: what was measured, beside its peer and its target."""

from collections.abc import Callable, Iterator, Mapping
from math import inf
from statistics import median
from typing import NamedTuple, TypeAlias

HEADER = ["What", "freshedge", "Peer", "Ratio", "Target", "Met"]


class Target(NamedTuple):
    least: float = -inf
    most: float = inf

    def cells(self, value: float, unit: str = "") -> list[str]:
        if self == NONE:
            return ["", ""]
        text = f"at least {self.least:g}" if self.most == inf else f"at most {self.most:g}"
        return [f"{text}{unit}", "yes" if self.least <= value <= self.most else "**no**"]


NONE = Target()
Rows: TypeAlias = Iterator[list[str]]


class Effort(NamedTuple):
    """How long to measure."""

    rounds: int
    seconds: int
    most_sensors: int
    most_rows: int


def in_turns(rounds: int, sides: Mapping[str, Callable[[], float]]) -> dict[str, list[float]]:
    """Measure each side once a round, so that a drift of the machine touches all alike."""
    results = [{name: measure() for name, measure in sides.items()} for _ in range(rounds)]
    return {name: [result[name] for result in results] for name in sides}


def ratio_row(
    what: str, ours: list[float], peer: str, theirs: list[float], form: str, target: Target = NONE
) -> list[str]:
    """Medians, and the median and range of the rounds' ratios."""
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    spread = f" ({min(ratios):.2f} to {max(ratios):.2f})" if len(ratios) > 1 else ""
    return [
        what,
        form.format(median(ours)),
        f"{peer}: {form.format(median(theirs))}",
        f"{median(ratios):.2f}{spread}",
        *target.cells(median(ratios)),
    ]


def amount_row(what: str, amount: float, unit: str, target: Target = NONE) -> list[str]:
    """For a figure that has no peer."""
    return [what, f"{amount:.3g}{unit}", "", "", *target.cells(amount, unit)]
