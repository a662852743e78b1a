"""The rules that call a tolerance policy better, worse, or neither, without the true values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from edge_agent.core.refresh.budget import SECONDS_PER_DAY
from edge_agent.core.shadow.tolerance_shadow import (
    LEAST_BLOCK_SAMPLES,
    ToleranceBlock,
    total_of,
)
from edge_agent.core.shadow.verdict import LOOKS, SETTLING_BLOCKS, Verdict, VerdictWord, bounds
from edge_agent.core.tolerance.promise import BROKEN_MISSES

ToleranceEvidence: TypeAlias = Mapping[str, Sequence[ToleranceBlock]]
"""By node. The last block of each is still open."""

_DRAINING, _BLIND, _BLIND_BLOCKS = 2, 3, 2
_BLIND_SAMPLES = 120
"""A policy that hardly wakes closes no block, but so many real samples can show it wrong."""
_MENDING_POWER = 1.5
"""To miss n times less may take this power of n times the wakes, since misses saturate."""
_FORECAST_MARGIN = 0.01
"""A mean Brier score that is worse by less than this is no reason to refuse a policy."""
_LIVE_WAKES_MARGIN = 1.25
"""The two stages see different days, so their real wakes differ under any policy."""


class ToleranceComparison(NamedTuple):
    """Some blocks as people read them. Wakes are those of one sensor in a day."""

    samples: int
    real_wakes_per_day: float
    current_wakes_per_day: float
    candidate_wakes_per_day: float
    current_within_tolerance: float
    candidate_within_tolerance: float
    current_forecast_error: float
    candidate_forecast_error: float

    @classmethod
    def of(cls, total: ToleranceBlock) -> "ToleranceComparison":
        """From the sum of the blocks."""
        seconds, sides = max(total.seconds, 1e-9), (total.current, total.candidate)
        return cls(
            round(total.samples),
            total.samples / seconds * SECONDS_PER_DAY,
            *(side.wakes / seconds * SECONDS_PER_DAY for side in sides),
            *(1 - side.missed_seconds / seconds for side in sides),
            *(side.forecast_error / max(total.forecasts, 1) for side in sides),
        )


def judge_tolerance(evidence: ToleranceEvidence, blocks: int) -> Verdict | None:
    """The shadow's verdict once every node has closed so many blocks. None while more may tell."""
    return _harm(evidence) or _at_looks(evidence, blocks, _advantage)


def judge_tolerance_live(
    evidence: ToleranceEvidence, blocks: int, in_shadow: ToleranceEvidence
) -> Verdict | None:
    """The shadow has made the case. Here it is enough that the real samples bear it out."""
    before = total_of(block for name in evidence for block in in_shadow[name])

    def confirmation(looked_at: Sequence[ToleranceBlock]) -> str | None:
        total = total_of(looked_at)
        if _excess_misses(total) > 0:
            return None
        then, now = (ToleranceComparison.of(each).real_wakes_per_day for each in (before, total))
        wakes = f"a sensor really woke {_count(now)} times a day, and {_count(then)} before"
        if total.candidate.wakes <= total.current.wakes and now <= _LIVE_WAKES_MARGIN * then:
            return wakes
        return f"{wakes}, for fewer misses" if _mends_the_promise(looked_at) else None

    return _harm(evidence) or _at_looks(evidence, blocks, confirmation)


def undecided(evidence: ToleranceEvidence, cause: str) -> Verdict:
    """The verdict of a stage that has ended without one, with all that it has seen."""
    total = total_of(block for own in evidence.values() for block in own)
    return _verdict("not enough evidence", cause, total)


def _harm(evidence: ToleranceEvidence) -> Verdict | None:
    """What is so plain at one node that no look is waited for."""
    for name, own in evidence.items():
        total = total_of(own)
        needed = (_fair(total) / total.allowed_seconds) ** _MENDING_POWER if total.samples else 1
        if total.candidate.wakes > _DRAINING * needed * (total.current.wakes + LEAST_BLOCK_SAMPLES):
            return _verdict("worse", f"on {name} it would drain the batteries", total)
        missed_seconds = total.candidate.missed_seconds
        is_mostly_wrong = total.samples >= _BLIND_SAMPLES and missed_seconds > total.seconds / 2
        if (len(own) > _BLIND_BLOCKS or is_mostly_wrong) and missed_seconds > _BLIND * _fair(total):
            return _verdict("worse", f"on {name} it sleeps through changes", total)
    return None


def _at_looks(
    evidence: ToleranceEvidence,
    blocks: int,
    merit: Callable[[Sequence[ToleranceBlock]], str | None],
) -> Verdict | None:
    for look in (look for look in LOOKS if SETTLING_BLOCKS + look <= blocks):
        looked_at = [
            total_of(own[at] for own in evidence.values() if at < len(own) - 1)
            for at in range(SETTLING_BLOCKS, SETTLING_BLOCKS + look)
        ]
        if cause := _fault(looked_at):
            return _verdict("worse", cause, total_of(looked_at))
        if cause := merit(looked_at):
            return _verdict("better", cause, total_of(looked_at))
        if look == max(LOOKS):
            cause = "the samples show no clear gain"
            return _verdict("not enough evidence", cause, total_of(looked_at))
    return None


def _fault(blocks: Sequence[ToleranceBlock]) -> str | None:
    if _is_surely_negative(-_excess_misses(block) for block in blocks):
        return "it sleeps through changes"
    if _is_surely_negative(_FORECAST_MARGIN * b.forecasts - _excess_error(b) for b in blocks):
        return "it foretells changes less well"
    return None


def _advantage(blocks: Sequence[ToleranceBlock]) -> str | None:
    total = total_of(blocks)
    if _excess_misses(total) > 0:
        return None
    if _is_surely_negative(b.candidate.wakes - b.current.wakes for b in blocks):
        return "it needs fewer wakes"
    if _is_surely_negative(map(_excess_error, blocks)):
        return "it foretells changes better"
    return "the present policy misses too much" if _mends_the_promise(blocks) else None


def _mends_the_promise(blocks: Sequence[ToleranceBlock]) -> bool:
    return _is_surely_negative(
        BROKEN_MISSES * b.allowed_seconds - b.current.missed_seconds for b in blocks
    ) and _is_surely_negative(b.candidate.missed_seconds - b.current.missed_seconds for b in blocks)


def _is_surely_negative(differences: Iterable[float]) -> bool:
    return bounds(np.fromiter(differences, float))[1] < 0


def _fair(block: ToleranceBlock) -> float:
    """The misses that a candidate is held to: those allowed, or the present ones if more."""
    return max(block.allowed_seconds, block.current.missed_seconds)


def _excess_misses(block: ToleranceBlock) -> float:
    return block.candidate.missed_seconds - BROKEN_MISSES * _fair(block)


def _excess_error(block: ToleranceBlock) -> float:
    return block.candidate.forecast_error - block.current.forecast_error


def _verdict(word: VerdictWord, cause: str, total: ToleranceBlock) -> Verdict:
    if not total.samples:
        return Verdict(word, cause)
    found = ToleranceComparison.of(total)
    wakes = _count(found.candidate_wakes_per_day), _count(found.current_wakes_per_day)
    return Verdict(
        word,
        f"{cause} (it asks a sensor for {wakes[0]} wakes a day against {wakes[1]}, and is within"
        f" tolerance about {found.candidate_within_tolerance:.0%} of the time"
        f" against {found.current_within_tolerance:.0%})",
    )


def _count(wakes: float) -> str:
    return f"{wakes:,.0f}" if wakes >= 10 else f"{wakes:.1f}"
