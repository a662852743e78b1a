"""The central critic of replacement: what keeping a candidate would have been worth.

It needs no network, because it has the whole fleet's recorded future: when the candidate was next
asked for at its node, by whom, and whether another node could have answered then.
"""

from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints


class NodeReads(NamedTuple):
    """All that one node was asked, in order."""

    item: Ints
    time: Floats
    saving: Floats
    """What the fleet saved, or would have, by this node holding the item."""


class Candidates(NamedTuple):
    """Items that one node could have evicted."""

    features: Floats
    item: Ints
    reads_before: Ints
    expires_at: Floats
    size: Floats
    """Over the mean size."""
    mean_price: Floats
    turnover_reads: Floats
    """How many reads it takes for as many misses as the cache holds samples."""


class EvictionExamples(NamedTuple):
    """A table of candidates. Both values are discounted, and relative to the node's means."""

    features: Floats
    saving: Floats
    stay: Floats
    """Size times the time until the next read or the expiry."""


def value_candidates(
    candidates: Candidates, reads: NodeReads, horizon_turnovers: float
) -> EvictionExamples:
    """Value each candidate up to its next read, after which the node would decide anew."""
    following, comes = _next_reads(candidates, reads)
    expiry = np.searchsorted(reads.time, candidates.expires_at, side="right")
    hit = comes & (following < expiry)
    horizon = horizon_turnovers * candidates.turnover_reads
    # The run's end cuts a stay short like an expiry, which leaves the ratio of the two unbiased.
    waited = np.maximum(np.where(hit, following + 1, expiry) - candidates.reads_before, 0) / horizon
    saving = hit * np.exp(-waited) * reads.saving[following] / candidates.mean_price
    stay = -np.expm1(-waited) * candidates.size
    # Dividing both by what the actor sees keeps their ratio, and rare large items from dominating.
    scale = np.sqrt(candidates.size)
    return EvictionExamples(
        candidates.features, *(np.array([saving, stay]) / scale).astype(np.float32)
    )


def _next_reads(candidates: Candidates, reads: NodeReads) -> tuple[Ints, Bools]:
    """The position of each candidate's next read, and whether there is one."""
    count = len(reads.item)
    keys = np.sort(reads.item * count + np.arange(count))
    found = np.searchsorted(keys, candidates.item * count + candidates.reads_before)
    item, position = np.divmod(keys[np.minimum(found, count - 1)], count)
    return position, (found < count) & (item == candidates.item)
