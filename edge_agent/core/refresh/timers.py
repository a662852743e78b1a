"""The detection of readers that come on a timer, and the forecast of their next reads."""

import numpy as np
from numpy.typing import NDArray

from edge_agent.core.arrays import Floats, Ints

SHORTEST_PERIOD = 3
LONGEST_PERIOD = 120
TIMERS_PER_STREAM = 4

_HISTORY = 256
_STEADY_EPOCHS = 2 * SHORTEST_PERIOD + 1
_PERIODS = np.arange(SHORTEST_PERIOD, LONGEST_PERIOD + 1)
_SEARCHED_AT_ONCE = 4096
"""The search needs 600 bytes for each stream."""
NEVER = np.iinfo(np.int64).max

# Trust is the log-odds that a timer is real. Each read that it foretells adds the log of how
# much likelier that read is from a timer than by chance.
_ON_TIME, _LATE = 0.9, 0.1
_PRIOR = 0.01
_MISS_PENALTY = 5.5
_LEAST_TRUST, _MOST_TRUST = -4.0, 5.0
_BUSY_CHANCE = 0.3
CHANCE_SMOOTHINGS = np.array([0.05, 0.005])


class Timers:
    """A few timers for each stream of reads, each with a period, a due epoch and a trust.

    Three evenly spaced reads that no timer explains start one. A read may come an epoch late.
    The search runs only for streams with such a read, so a quiet fleet costs next to nothing.
    """

    def __init__(self, streams: int) -> None:
        shape = (streams, TIMERS_PER_STREAM)
        self.due = np.full(shape, NEVER)
        self.period = np.ones(shape, np.int16)
        self.reads = np.zeros(shape, np.float32)
        self.trust = np.full(shape, _LEAST_TRUST, np.float32)
        self.unexplained = np.zeros((streams, _HISTORY), np.uint8)
        self.chances = np.full((len(CHANCE_SMOOTHINGS), streams), 0.02)

    def observe(self, epoch: int, counts: Floats) -> Floats:
        """Take in one epoch's reads, and return those that came from no timer."""
        chance = np.maximum(self.chances.max(axis=0), 0.005)
        streams, reads, belief = self._follow(epoch, counts, chance)
        unexplained = np.maximum(counts - np.bincount(streams, reads, len(counts)), 0)
        strays: Floats = np.maximum(counts - np.bincount(streams, reads * belief, len(counts)), 0)
        self._remember(epoch, np.minimum(unexplained, 255).astype(np.uint8))
        searched = np.flatnonzero((unexplained > 0) & (chance < _BUSY_CHANCE))
        for first in range(0, len(searched), _SEARCHED_AT_ONCE):
            self._start(epoch, searched[first : first + _SEARCHED_AT_ONCE], chance)
        self.chances += CHANCE_SMOOTHINGS[:, None] * (np.minimum(strays, 1) - self.chances)
        return strays

    def forecast(self, epoch: int, horizons: Ints, lags: Ints) -> tuple[Ints, Floats]:
        """Each live timer's stream, and its expected reads from now through each horizon.

        A stream with a lag is seen that many epochs late, so its "now" lies ahead of `epoch`.
        """
        live = np.flatnonzero(self.due.ravel() != NEVER)
        streams = live // TIMERS_PER_STREAM
        wait = (self.due.ravel()[live] - epoch).astype(np.float32)
        period, lag = self.period.ravel()[live], lags[streams].astype(np.float32)
        ahead = horizons.astype(np.float32)[:, None] + lag
        visits = np.maximum(np.floor((ahead - wait) / period) + 1, 0) - ((lag > 0) & (wait <= lag))
        return streams, visits * self.reads.ravel()[live] * _belief(self.trust.ravel()[live])

    def _remember(self, epoch: int, unexplained: NDArray[np.uint8]) -> None:
        """The system lends no memory to rows that are never written, and most never are."""
        column = self.unexplained[:, epoch % _HISTORY]
        changed = np.flatnonzero(column != unexplained)
        column[changed] = unexplained[changed]

    def _follow(self, epoch: int, counts: Floats, chance: Floats) -> tuple[Ints, Floats, Floats]:
        """Judge the timers that are due. Gives the stream, reads and belief of those that came."""
        cells = np.flatnonzero(self.due.ravel() <= epoch)
        cells = cells[np.lexsort((self.period.ravel()[cells], cells // TIMERS_PER_STREAM))]
        at = np.divmod(cells, TIMERS_PER_STREAM)
        streams, period, reads = at[0], self.period[at], self.reads[at]
        # A read confirms one timer, the fastest, or a multiple of its period would live on it.
        claimed = np.cumsum(reads, dtype=float) - reads
        claimed -= claimed[np.searchsorted(streams, streams)]
        # Whole periods go by unjudged while a node is down.
        lateness = (epoch - self.due[at]) % period
        came = (counts[streams] > claimed) & (lateness <= 1)
        missed = ~came & (lateness == 1)
        evidence = np.log(np.where(lateness == 0, _ON_TIME, _LATE) / chance[streams])
        trust = np.minimum(self.trust[at] + came * evidence - missed * _MISS_PENALTY, _MOST_TRUST)
        due = epoch - lateness + period * (came | (lateness > 0))
        self.due[at] = np.where(trust > _LEAST_TRUST, due, NEVER)
        self.trust[at] = np.maximum(trust, _LEAST_TRUST)
        return streams[came], reads[came], _belief(trust[came])

    def _start(self, epoch: int, streams: Ints, chance: Floats) -> None:
        """Start a timer where this read is the third of an evenly spaced row."""
        # With this epoch last, earlier ones are slices, which are far faster than picked columns.
        history = np.roll(self.unexplained[streams], -1 - epoch % _HISTORY, axis=1)
        ago = history[:, ::-1]
        periods = slice(SHORTEST_PERIOD, LONGEST_PERIOD + 1)
        reads = np.minimum(ago[:, periods], ago[:, ::2][:, periods])
        shortest = (reads > 0).argmax(axis=1)
        size = np.minimum(reads[np.arange(len(streams)), shortest], ago[:, 0])
        period = _PERIODS[shortest]
        trust = np.log(_PRIOR / period * (_ON_TIME / chance[streams]) ** 2)
        weakest = self.trust[streams].argmin(axis=1)
        # Reads in every epoch are evenly spaced at any period, and are no timer's.
        is_steady = ago[:, 1:_STEADY_EPOCHS].all(axis=1)
        new = (size > 0) & ~is_steady & (trust > self.trust[streams, weakest])
        at = streams[new], weakest[new]
        self.due[at] = epoch + period[new]
        self.period[at], self.reads[at], self.trust[at] = period[new], size[new], trust[new]


def _belief(trust: Floats) -> Floats:
    belief: Floats = 1 / (1 + np.exp(-trust))
    return belief
