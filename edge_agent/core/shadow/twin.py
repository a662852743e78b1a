"""A copy of one node's core that serves real demand, and only counts its fetches."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.eviction.replacement import Offer
from edge_agent.core.eviction.store import Store
from edge_agent.core.refresh.demand import EpochReads
from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.snapshot import implant, recall
from edge_agent.core.refresh.view import RefreshPolicy

Offers: TypeAlias = Callable[[int], Offer]
"""What a bounded node would be offered of an item, for a sample taken at time 0."""


class Asker(Enum):
    """Where a read comes from."""

    READER = auto()
    ELSEWHERE = auto()
    """Another node's reader, who is charged the sample's age and never comes to this store."""
    NODE = auto()
    """Another node's miss, which does come to this store. Its age is that of the read behind it."""


class Read(NamedTuple):
    """Only one from `ELSEWHERE` has a count above 1."""

    time: float
    item: int
    lifetime_seconds: float
    asker: Asker = Asker.READER
    reads: int = 1


class LiveEpoch(NamedTuple):
    """What the real node met in one epoch. The arrays have a row for each of its own items."""

    number: int
    ends_at: float
    reads: Sequence[Read]
    known: EpochReads
    down: Bools
    """Which sensors fail."""
    sampled_epoch: Ints
    sampled_at: Floats
    spent_j: float
    """On all real fetches so far."""


@dataclass
class Spending:
    """Sums over some epochs: of the reads' ages, and of the fetches' prices and energy."""

    age: float = 0.0
    price: float = 0.0
    energy_j: float = 0.0


class Twin:
    """Its sensors answer at once, as in a replay. Whatever its policies raise comes through."""

    def __init__(
        self,
        live: Planner,
        now: float,
        policy: RefreshPolicy,
        store: Store | None = None,
        *,
        charges_hits: bool = True,
    ) -> None:
        # A model counts its slow runs, and a twin's must not count against the one in force.
        self._policy, self._store, self._charges_hits = copy(policy), store, charges_hits
        self._items = items = live.items
        self._row_of = {item: row for row, item in enumerate(items.key.tolist())}
        self._planner = Planner(
            items, now, smoothing=policy.smoothing, patterns=policy.reads_patterns
        )
        rows = np.arange(len(items))
        implant(self._planner, rows, recall(live, rows), now)
        self._usable_seconds = np.minimum(live.valid_seconds, policy.ttl_seconds).tolist()
        self._age_cap = items.age_cap.tolist()
        self._spending = Spending()

    def run(self, epoch: LiveEpoch, offers: Offers) -> None:
        """Serve an epoch's reads, and make the refreshes at its end."""
        planner, unasked = self._planner, ~self._items.can_be_asked
        planner.sampled_epoch[unasked] = epoch.sampled_epoch[unasked]
        planner.sampled_at[unasked] = epoch.sampled_at[unasked]
        for read in epoch.reads:
            if (row := self._row_of.get(read.item)) is not None:
                self._serve_own(row, read, epoch, offers)
            elif self._store:
                self._serve_foreign(self._store, read, offers)
        if len(self._items):
            self._refresh(epoch, offers)

    def take_spending(self) -> Spending:
        """All since the last call."""
        spending, self._spending = self._spending, Spending()
        return spending

    def _serve_own(self, row: int, read: Read, epoch: LiveEpoch, offers: Offers) -> None:
        planner, store, reads = self._planner, self._store, read.reads
        is_held = not store or read.asker is Asker.ELSEWHERE or store.read(read.item) is not None
        age_seconds = read.time - planner.sampled_at.item(row)
        usable_seconds = min(read.lifetime_seconds, self._usable_seconds[row])
        is_hit = is_held and age_seconds <= usable_seconds and age_seconds < inf
        if not is_hit and planner.gate.is_open(rows := np.array([row]), read.time)[0]:
            planner.gate.begin(rows, read.time)
            if len(self._fetch(rows, epoch, read.time, offers)):
                self._spending.age += self._items.wait_age.item(row)
                return
        if read.asker is not Asker.NODE and (self._charges_hits or not is_hit):
            age = epoch.number - planner.sampled_epoch.item(row) if is_held else inf
            self._spending.age += reads * min(max(age, 0), self._age_cap[row])

    def _serve_foreign(self, store: Store, read: Read, offers: Offers) -> None:
        held = store.read(read.item)
        if held is None or read.time > held.expires_at:
            offer = _taken_at(read.time, offers(read.item))
            self._spending.price += offer.miss_price
            store.offer(offer, read.time)

    def _refresh(self, epoch: LiveEpoch, offers: Offers) -> None:
        planner, now = self._planner, epoch.ends_at
        scores = np.array(self._policy.scores(planner.observe(epoch.number, now, epoch.known)))
        if not np.isfinite(scores).all():
            raise ValueError("it gave NaN or infinity")
        if store := self._store:
            for row in np.flatnonzero(scores > 0).tolist():
                item = self._items.key.item(row)
                if item not in store and not store.has_room(offers(item).size_bytes, now):
                    scores[row] = 0
        self._fetch(planner.order(epoch.number, now, scores), epoch, now, offers)

    def _fetch(self, rows: Ints, epoch: LiveEpoch, now: float, offers: Offers) -> Ints:
        """Count fetches that have begun, and give the rows that got a sample."""
        self._spending.price += float(self._items.price[rows].sum())
        self._spending.energy_j += float(self._items.energy_j[rows].sum())
        if (failed := epoch.down[rows]).any():
            self._planner.gate.fail(rows[failed], now)
        self._planner.sampled(rows := rows[~failed], epoch.number, now)
        if self._store:
            for item in self._items.key[rows].tolist():
                self._store.offer(_taken_at(now, offers(item)), now)
        return rows


def _taken_at(now: float, offer: Offer) -> Offer:
    return offer._replace(taken_at=now, expires_at=now + offer.expires_at)
