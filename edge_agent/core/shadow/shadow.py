"""Two policies on the same live demand, and their costs block by block."""

from collections.abc import Sequence
from functools import cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.core.eviction.store import Store
from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.core.shadow.twin import Asker, LiveEpoch, Offers, Read, Spending, Twin


class Block(NamedTuple):
    """Consecutive epochs at one node."""

    epochs: int
    reads: float
    """Of all the fleet's items, as far as the node knows of them."""
    current: Spending
    candidate: Spending
    real_energy_j: float


class CandidateError(Exception):
    """The candidate has failed, for the reason in the message."""


class Core(NamedTuple):
    """The real node's state and refresh policy. A shadow copies them, and changes nothing."""

    planner: Planner
    refresh: RefreshPolicy
    store: Store | None = None


class Shadow:
    """It runs an epoch behind the node, since only then has it heard of the other nodes' reads."""

    def __init__(
        self,
        core: Core,
        now: float,
        candidate: RefreshPolicy | ReplacementPolicy,
        block_epochs: int,
    ) -> None:
        planner, refresh, store = core
        self._items, self._block_epochs = planner.items, block_epochs
        stores = [store.copy() if store else None for _ in range(2)]
        # Where nothing expires, ages would reward a replacement policy for missing.
        ages = isinstance(candidate, RefreshPolicy) or self._items.can_expire
        self._current = Twin(planner, now, refresh, stores[0], charges_hits=ages)
        if isinstance(candidate, RefreshPolicy):
            refresh = candidate
        elif stores[1]:
            stores[1].swap(candidate)
        self._candidate = Twin(planner, now, refresh, stores[1], charges_hits=ages)
        self.blocks: list[Block] = []
        self._behind: LiveEpoch | None = None
        self._epochs, self._reads, self._real_energy_j = 0, 0.0, 0.0

    def advance(self, latest: LiveEpoch, offers: Offers) -> None:
        """Take in an epoch, and run the one before it. Raises `CandidateError`."""
        epoch, self._behind = self._behind, latest
        if epoch is None:
            return
        epoch = epoch._replace(reads=self._with_others(epoch, latest.known.shared))
        offers = cache(offers)
        self._current.run(epoch, offers)
        try:
            self._candidate.run(epoch, offers)
        except Exception as error:  # a policy may raise anything
            raise CandidateError(" ".join(str(error).split()) or type(error).__name__) from None
        self._epochs += latest.number - epoch.number
        self._reads += epoch.known.total.max(initial=0).item()
        self._real_energy_j += latest.spent_j - epoch.spent_j
        if self._epochs >= self._block_epochs:
            spendings = self._current.take_spending(), self._candidate.take_spending()
            self.blocks.append(Block(self._epochs, self._reads, *spendings, self._real_energy_j))
            self._epochs, self._reads, self._real_energy_j = 0, 0.0, 0.0

    def _with_others(self, epoch: LiveEpoch, shared: Floats) -> Sequence[Read]:
        """Other nodes tell only how many reads they had, so these fall in the epoch's middle."""
        items, rows = self._items, np.flatnonzero(shared)
        time = epoch.ends_at - items.epoch_seconds / 2
        columns = items.key[rows], items.lifetime_seconds[rows], shared[rows].astype(np.int64)
        others = [
            Read(time, item, lifetime_seconds, Asker.ELSEWHERE, reads)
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
