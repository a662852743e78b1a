"""An estimate, from a node's own reads, of how soon items of each kind are read again.

Time here is counted in reads. The estimate is Kaplan and Meier's: an item that is still waiting,
or was forgotten, counts for as long as it was watched.
"""

from bisect import bisect_right

import numpy as np

from edge_agent.core.arrays import Floats, Ints

AGE_EDGES = np.unique(np.round(2 ** np.arange(0, 27, 0.5)))
"""An age falls in the bucket `AGE_EDGES.searchsorted(age)`."""
BUCKETS = len(AGE_EDGES) + 1

_READ_EDGES = (3, 4, 6, 10, 24)
_GAP_EDGES = (0.1, 0.5, 2.0, 8.0)
_KINDS = 1 + (len(_READ_EDGES) + 1) * (len(_GAP_EDGES) + 1)
_STARTS = np.append(0, AGE_EDGES)
_WIDTHS = np.diff(_STARTS, append=2 * AGE_EDGES[-1])
_AHEAD = np.triu(np.ones((BUCKETS, BUCKETS)))
_DISTANCE = np.maximum(_STARTS + _WIDTHS / 2 - _STARTS[:, None], 0)
_PRIOR_READS = 3
_LONGEST_STAY_BUCKETS = 32


def first_cell(reads: float, gap_in_capacities: float) -> int:
    """Where the outlook starts for an item with so many reads and such a last gap."""
    if reads < 2:
        return 0
    kind = bisect_right(_READ_EDGES, reads) * (len(_GAP_EDGES) + 1)
    return (1 + kind + bisect_right(_GAP_EDGES, gap_in_capacities)) * BUCKETS


class Reuse:
    """Counts of how waits ended, for each kind of item and each age."""

    def __init__(self) -> None:
        self.returned: list[tuple[float, float]] = []
        """The first cell and the age of each item that was read again, since the last review."""
        self.forgotten: list[tuple[float, float]] = []
        self.outlook: Floats = np.zeros((3, _KINDS * BUCKETS))
        """For each cell: hits per read of waiting, over the best stay and over a short one, and
        the number of waits that say so."""
        self._returns = np.zeros((_KINDS, BUCKETS))
        self._losses = np.zeros((_KINDS, BUCKETS))

    def review(self, waiting: Floats, decay: float, short_stay: float) -> None:
        """Work the outlook out anew. `waiting` holds the first cell and age of each known item."""
        self._returns = self._returns * decay + _histogram(np.array(self.returned))
        self._losses = self._losses * decay + _histogram(np.array(self.forgotten))
        self.returned, self.forgotten = [], []
        unfinished = self._losses + _histogram(waiting)
        watched = np.cumsum((self._returns + unfinished)[:, ::-1], axis=1)[:, ::-1] - unfinished / 2
        pooled = self._returns.sum(axis=0) / (watched.sum(axis=0) + 1)
        chance = (self._returns + _PRIOR_READS * pooled) / (watched + _PRIOR_READS)
        left = np.cumprod(1 - 0.999 * chance, axis=1) / (1 - 0.999 * chance)
        hits, stay = left * chance, left * (1 - chance / 2) * _WIDTHS + 1e-300
        best, hits_within, stay_within = hits / stay, hits.copy(), stay.copy()
        for ahead in range(1, _LONGEST_STAY_BUCKETS):
            hits_within[:, :-ahead] += hits[:, ahead:]
            stay_within[:, :-ahead] += stay[:, ahead:]
            np.maximum(best, hits_within / stay_within, out=best)
        discount = _AHEAD * np.exp(-np.minimum(_DISTANCE / short_stay, 30))
        soon = np.einsum("kb,ab->ka", hits, discount) / np.einsum("kb,ab->ka", stay, discount)
        self.outlook = np.stack([best.ravel(), soon.ravel(), watched.ravel()])


def cells(first: Floats, age: Floats) -> Ints:
    """The outlook's cell for items with these first cells and ages."""
    found: Ints = first.astype(np.intp) + AGE_EDGES.searchsorted(age)
    return found


def _histogram(waits: Floats) -> Ints:
    first, age = waits.reshape(-1, 2).T
    return np.bincount(cells(first, age), minlength=_KINDS * BUCKETS).reshape(_KINDS, BUCKETS)
