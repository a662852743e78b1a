"""Two policies on the same live demand, and their costs block by block."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.core.policy_error import cause_of
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.core.shadow.live_epoch import LiveEpoch, LiveRead, ReadOrigin
from edge_agent.core.shadow.shadow_node import CostTotals, LiveNode, ShadowNode


class Block(NamedTuple):
    """The sums of some consecutive epochs at one node."""

    epochs: int
    reads: float
    """Of all the fleet's items, as far as the node knows of them."""
    current: CostTotals
    candidate: CostTotals
    real_energy_j: float


class CandidateError(Exception):
    """The candidate has failed, for the reason in the message."""


class Shadow:
    """Two models of a node, one with the current policy and one with the candidate.

    They run an epoch behind the node, since only then has it heard of the other nodes' reads.
    """

    def __init__(
        self,
        live: LiveNode,
        now: float,
        candidate: RefreshPolicy | ReplacementPolicy,
        block_epochs: int,
    ) -> None:
        planner, refresh, store = live.planner, live.refresh, live.store
        self._items, self._block_epochs = planner.items, block_epochs
        stores = [store.copy() if store else None for _ in range(2)]
        # Where nothing expires, ages would reward a replacement policy for missing.
        ages = isinstance(candidate, RefreshPolicy) or self._items.can_expire
        self._current = ShadowNode(live, now, refresh, stores[0], charges_hits=ages)
        if isinstance(candidate, RefreshPolicy):
            refresh = candidate
        elif stores[1]:
            stores[1].swap(candidate)
        self._candidate = ShadowNode(live, now, refresh, stores[1], charges_hits=ages)
        self.blocks: list[Block] = []
        self._behind: LiveEpoch | None = None
        self._epochs, self._reads, self._real_energy_j = 0, 0.0, 0.0

    def advance(self, latest: LiveEpoch) -> None:
        """Take in an epoch, and run the one before it. Raises `CandidateError`."""
        epoch, self._behind = self._behind, latest
        if epoch is None:
            return
        epoch = epoch._replace(reads=self._with_others(epoch, latest.known.shared))
        self._current.run(epoch)
        try:
            self._candidate.run(epoch)
        except Exception as error:  # a policy may raise anything
            raise CandidateError(cause_of(error)) from None
        self._epochs += latest.number - epoch.number
        self._reads += epoch.known.total.max(initial=0).item()
        self._real_energy_j += latest.spent_j - epoch.spent_j
        if self._epochs >= self._block_epochs:
            totals = self._current.take_totals(), self._candidate.take_totals()
            self.blocks.append(Block(self._epochs, self._reads, *totals, self._real_energy_j))
            self._epochs, self._reads, self._real_energy_j = 0, 0.0, 0.0

    def _with_others(self, epoch: LiveEpoch, shared: Floats) -> Sequence[LiveRead]:
        """Other nodes tell only how many reads they had, so these fall in the epoch's middle."""
        items, rows = self._items, np.flatnonzero(shared)
        time = epoch.ends_at - items.epoch_seconds / 2
        columns = items.key[rows], items.lifetime_seconds[rows], shared[rows].astype(np.int64)
        others = [
            LiveRead(time, item, lifetime_seconds, ReadOrigin.ELSEWHERE, reads)
            for item, lifetime_seconds, reads in zip(*(c.tolist() for c in columns), strict=True)
        ]
        return sorted([*epoch.reads, *others], key=attrgetter("time")) if others else epoch.reads


def costs(blocks: Sequence[Block]) -> Floats:
    """`[2, blocks]`: the node's share of the fleet's cost, current policy first."""
    epochs_per_read = sum(b.epochs for b in blocks) / max(sum(b.reads for b in blocks), 1)
    pairs = [
        [(side.age * epochs_per_read + side.price) / b.epochs for side in (b.current, b.candidate)]
        for b in blocks
    ]
    return np.array(pairs, float).reshape(-1, 2).T
