"""A paper's claims, and the one rule by which all are evaluated."""

from dataclasses import dataclass
from math import inf, isfinite
from typing import Literal

from cloud_trainer.papers.measure import Measure

LEAST_SEEDS = 3
SLACK = 0.1
"""The share by which a paper's figure may be missed: it comes from one draw of another world."""

Verdict = Literal["holds", "does not hold", "could not be told"]


@dataclass(frozen=True)
class Claim:
    """A statement that the true mean of `measured` lies above `low` and below `high`."""

    text: str
    stated: str
    """What the paper gives."""
    measured: Measure
    form: str
    low: float = -inf
    high: float = inf
    ceiling: Measure | None = None
    """What no training could take `measured` past."""


def at_least(text: str, measured: Measure, figure: float, form: str = ".1%") -> Claim:
    """The paper gives a figure, and more would be better still."""
    return Claim(text, format(figure, form), measured, form, low=figure - SLACK * abs(figure))


def at_most(text: str, measured: Measure, figure: float, form: str = ".2f") -> Claim:
    """The paper gives a figure, and less would be better still."""
    return Claim(text, format(figure, form), measured, form, high=figure + SLACK * abs(figure))


def positive(text: str, margin: Measure, form: str = ".1%") -> Claim:
    """The paper says only that one method is ahead of another."""
    return Claim(text, "above 0", margin, form, low=0)


@dataclass(frozen=True)
class EvaluatedClaim:
    """A claim with its verdict, as the command prints it."""

    claim: str
    paper: str
    measured: str
    verdict: Verdict
    reason: str
    values: list[float]
    """Each seed's."""


def evaluate(claim: Claim, quick: bool) -> EvaluatedClaim:
    """The claim beside what was measured."""
    measured = claim.measured
    return EvaluatedClaim(
        claim.text,
        claim.stated,
        measured.show(claim.form),
        *_verdict(claim, quick),
        measured.values.tolist(),
    )


def _verdict(claim: Claim, quick: bool) -> tuple[Verdict, str]:
    measured = claim.measured
    if quick:
        return "could not be told", "only a smoke run"
    if len(measured.values) < LEAST_SEEDS:
        return "could not be told", f"fewer than {LEAST_SEEDS} seeds"
    if not isfinite(measured.mean):
        return "could not be told", "a run gave no number"
    return _by_interval(claim)


def _by_interval(claim: Claim) -> tuple[Verdict, str]:
    measured, form = claim.measured, claim.form
    low, high = measured.interval()
    limits = (("above", claim.low), ("below", claim.high))
    needs = " and ".join(f"{side} {limit:{form}}" for side, limit in limits if isfinite(limit))
    reason = f"{low:{form}} to {high:{form}}; needs {needs}"
    if claim.ceiling is not None and (most := claim.ceiling.interval()[1]) <= claim.low:
        return "does not hold", f"{reason}; no policy can pass {most:{form}}"
    if runs := len(measured.unsettled):
        return "could not be told", f"{reason}; {runs} of its runs had not settled"
    if claim.low < low and high < claim.high:
        return "holds", reason
    misses = high <= claim.low or claim.high <= low
    return "does not hold" if misses else "could not be told", reason
