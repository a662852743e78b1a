"""What a learned replacement policy reads: a node's history of reads, and features from it.

Time is counted in reads and measured in *rooms*, the number of samples that the cache holds. Every
feature is the logarithm of a ratio, so a row means the same in a cache of any size.
"""

from collections import OrderedDict
from math import exp, isfinite

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.core.replacement import Capacity, Offer
from edge_agent.core.reuse import Reuse, cells, first_cell

HISTORY_FEATURE_VERSION = 1
"""Stored policies name the version that they read, so a released version never changes."""

GHOSTS_PER_SAMPLE = 12
LEAST_GHOSTS = 4_096
"""The history also covers this many items that are not held, and then forgets the oldest."""

_MEMORIES = (1.0, 8.0, 64.0)
_NO_GAP = 1e12
_FIRST_ROOM = 1_000
# A row holds these columns. All from `_FREQUENCY` on become features, some filled in on the spot.
_LAST, _CELL, _FREQUENCY, _READS, _GAP, _EARLIER_GAP, _FROM_NEIGHBOURS = 0, 1, 2, 5, 6, 7, 8
_SHARE, _PRICE, _EXPIRY, _AGE, _OUTLOOK, _NODE, _COLUMNS = 9, 10, 11, 12, 13, 16, 18
HISTORY_FEATURE_COUNT = _COLUMNS - _FREQUENCY
_UNREAD = (0.0, 0.0, 0.0, 0.0, _NO_GAP, _NO_GAP, 0.0)
_FLOORS, _CEILINGS = np.array(
    [
        *[(0.02, 300)] * len(_MEMORIES),
        (0.3, 300),  # reads
        *[(0.01, 300)] * 2,  # the last two gaps
        (0.2, 1),  # the share of its reads that came from neighbours
        *[(0.001, 1_000)] * 2,  # size and price, over their means
        (0.02, 50),  # the time left until it expires
        (0.01, 300),  # the time since its last read
        *[(0.002, 100)] * 2,  # hits to be expected for its stay
        (0.05, 30),  # how many hundred waits that rests on
        (0.02, 1),  # the node's share of misses
        (0.1, 100),  # how long the history has been kept, in tens of rooms
    ]
).T.copy()


class History:
    """One row for each held item, and for a bounded number of others: the ghosts."""

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self.clock = 0
        self.room = float(capacity.samples if isfinite(capacity.samples) else _FIRST_ROOM)
        self.miss_share = 1.0
        self.mean_price = 1.0
        self._table = np.zeros((64, _COLUMNS))
        self._row_of: dict[int, int] = {}
        self._ghosts: OrderedDict[int, None] = OrderedDict()
        self._reuse = Reuse()
        self._offers, self._mean_share, self._misses = 0, 0.0, 0
        self._reviewed, self._next_review = 0, 64
        self._reads_per_second, self._timed = 1.0, (0, np.nan)
        self._rescale()

    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        """Count one read."""
        self.clock = clock = self.clock + 1
        row = self._row(item, ghost=not held)
        last, cell, fast, slow, slowest, reads, gap, _, others = self._table[row, :_SHARE].tolist()
        since = clock - last if reads else _NO_GAP
        if reads:
            self._reuse.returned.append((cell, since))
        rooms = since / self.room
        self._table[row, :_SHARE] = (
            clock,
            first_cell(reads + 1, rooms),
            1 + fast * exp(-rooms / _MEMORIES[0]),
            1 + slow * exp(-rooms / _MEMORIES[1]),
            1 + slowest * exp(-rooms / _MEMORIES[2]),
            reads + 1,
            since,
            gap,
            others + (by_neighbour - others) / min(reads + 1, 4),
        )
        self._misses += not held
        if clock >= self._next_review:
            self._review()

    def describe(self, offer: Offer, *, held: bool) -> int:
        """Note a sample's size, price and expiry, and give its item's row."""
        row, share = self._row(offer.item, ghost=not held), self.capacity.share(offer.size_bytes)
        self._table[row, _SHARE:_AGE] = share, offer.miss_price, offer.expires_at
        self._offers += 1
        step = 1 / min(self._offers, 2_000)
        self._mean_share += step * (share - self._mean_share)
        self.mean_price += step * (offer.miss_price - self.mean_price)
        return row

    def release(self, item: int) -> None:
        """The item is no longer held."""
        self._ghosts[item] = None

    def features(self, rows: Ints, now: float) -> Floats:
        """These rows as float32 `[rows, HISTORY_FEATURE_COUNT]`."""
        self._keep_time(now)
        table = self._table.take(rows, axis=0)
        table[:, _AGE] = age = self.clock - table[:, _LAST]
        table[:, _FREQUENCY:_READS] *= np.exp(age[:, None] * self._decays)
        table[:, _EXPIRY] -= now
        table[:, _OUTLOOK:_NODE] = self._reuse.outlook.take(cells(table[:, _CELL], age), axis=0)
        ratios = table[:, _FREQUENCY:] * self._scales
        np.minimum(ratios, _CEILINGS, out=ratios)
        np.maximum(ratios, _FLOORS, out=ratios)
        logs: Floats = np.log(ratios, dtype=np.float32)
        return logs

    def _row(self, item: int, *, ghost: bool) -> int:
        row = self._row_of.get(item)
        if row is None:
            row = self._row_of[item] = self._free_row()
            self._table[row, :_SHARE] = (self.clock, 0.0, *_UNREAD)
            self._table[row, _NODE:] = 1
        if ghost:
            self._ghosts[item] = None
            self._ghosts.move_to_end(item)
        else:
            self._ghosts.pop(item, None)
        return row

    def _free_row(self) -> int:
        if len(self._ghosts) >= max(GHOSTS_PER_SAMPLE * self.room, LEAST_GHOSTS):
            row = self._row_of.pop(self._ghosts.popitem(last=False)[0])
            last, cell, *_, reads = self._table[row, :_GAP].tolist()
            if reads:
                self._reuse.forgotten.append((cell, self.clock - last))
            return row
        if len(self._row_of) == len(self._table):
            self._table = np.concatenate([self._table, np.zeros_like(self._table)])
        return len(self._row_of)

    def _keep_time(self, now: float) -> None:
        """Follow the rate of reads, by which a lifetime is measured in rooms."""
        clock, then = self._timed
        if self.clock - clock >= 200 and now > then:
            self._reads_per_second = (self.clock - clock) / (now - then)
            self._timed = self.clock, now
            self._rescale()
        elif not isfinite(then):
            self._timed = self.clock, now
            self._rescale()

    def _review(self) -> None:
        """Takes time in step with the history's size, and so comes that much more seldom."""
        reads = self.clock - self._reviewed
        self.miss_share += (self._misses / reads - self.miss_share) / 3
        if self._mean_share:
            self.room = max(1 / self._mean_share, 1)
        known = self._table[: len(self._row_of)]
        waiting = np.column_stack([known[:, _CELL], self.clock - known[:, _LAST]])
        fading = exp(-reads / max(40 * self.room, 10_000))
        self._reuse.review(waiting, fading, short_stay=3 * self.room)
        self._reviewed, self._misses = self.clock, 0
        self._next_review += min(self.clock, max(len(known) // 16, 500))
        self._rescale()

    def _rescale(self) -> None:
        """What turns each column into a ratio. The node's own columns hold 1."""
        room = self.room
        self._decays = -1 / (room * np.array(_MEMORIES))
        self._scales = np.array([
            1, 1, 1, 1, 1 / room, 1 / room, 1, room, 1 / self.mean_price,
            self._reads_per_second / room, 1 / room, room, room, 0.01,
            self.miss_share, self.clock / room / 10,
        ])  # fmt: skip
