"""A log's rows in order of time, holding no more of them than their disorder requires."""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from edge_agent.core.arrays import Floats
from sim_harness.logs.spool import Chunk, Spool


class RequestPosition(NamedTuple):
    """A request's time, and its line in the log."""

    seconds: float
    line: int


def runs_newest_first(start: float, end: float, forwards: int, backwards: int) -> bool:
    """Whether rows do, given their first and last times and their steps each way."""
    # Servers write a request as it ends, so even an ordered log has a few steps the other way.
    return start > end and backwards > 9 * forwards


class Ordering:
    """A log's rows in the order in which they are served.

    By time. Equal times keep the file's order, from its end if it runs newest first.
    """

    def __init__(self, spool: Spool, seconds_of: Callable[[Chunk], Floats]) -> None:
        self._spool, self._seconds_of = spool, seconds_of
        self.first, self.last = RequestPosition(inf, 0), RequestPosition(-inf, 0)
        self._soonest = np.full(len(spool), inf)
        """Each chunk's first time of a request."""
        forwards = backwards = 0
        start = end = seconds_of(spool[0])[0]
        for number in range(len(spool)):
            chunk = self._in_seconds(number)
            before = np.append(end, chunk["time"][:-1])
            forwards += int(np.count_nonzero(chunk["time"] > before))
            backwards += int(np.count_nonzero(chunk["time"] < before))
            end = chunk["time"][-1]
            if len(requests := chunk[chunk["count"] > 0]):
                first, last = requests[[requests["time"].argmin(), requests["time"].argmax()]]
                self.first = min(
                    self.first, RequestPosition(float(first["time"]), int(first["line"]))
                )
                self.last = max(self.last, RequestPosition(float(last["time"]), int(last["line"])))
                self._soonest[number] = first["time"]
        self._step = -1 if runs_newest_first(start, end, forwards, backwards) else 1

    def __iter__(self) -> Iterator[Chunk]:
        """The rows that have reads, with their times in seconds."""
        numbers = range(len(self._spool))[:: self._step]
        soonest = np.append(self._soonest[:: self._step], inf)
        soonest_to_come = np.minimum.accumulate(soonest[::-1])[::-1][1:]
        waiting: list[Chunk] = []
        rows = sort_at_rows = 0
        for number, horizon in zip(numbers, soonest_to_come, strict=True):
            chunk = self._in_seconds(number)[:: self._step]
            waiting.append(chunk[chunk["count"] > 0])
            rows += len(waiting[-1])
            if rows < sort_at_rows and horizon < inf:
                continue
            merged = np.concatenate(waiting)
            merged = merged[merged["time"].argsort(kind="stable")]
            ready = int(np.searchsorted(merged["time"], horizon, side="right"))
            waiting, rows = [merged[ready:]], len(merged) - ready
            # Sorting what is left over again with each chunk would take time by the square.
            sort_at_rows = 2 * rows
            if ready:
                yield merged[:ready]

    def _in_seconds(self, number: int) -> Chunk:
        chunk = self._spool[number]
        chunk["time"] = self._seconds_of(chunk)
        return chunk
