"""A workload whose requests pass through memory, and do not stay there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from typing import TypeAlias

import numpy as np

from edge_agent.fleet.fleet import Fleet
from sim_harness.workload import Requests, Workload


class RequestStream:
    """A stand-in for `Requests` where epochs are asked for in order. It holds whole epochs."""

    def __init__(self, parts: Callable[[], Iterator[Requests]]) -> None:
        """`parts` gives all the rows anew, in at least one part, of which none is empty."""
        self._parts = parts
        self._rewind()

    def reach(self, start: int, stop: int) -> int:
        """An epoch after `start`, and `stop` at most, up to which the rows are few."""
        self._hold(start, start + 1)
        return int(min(stop, self._whole_until))

    def during(self, start: int, stop: int) -> Requests:
        """The rows of the epochs from `start` up to `stop`."""
        self._hold(start, stop)
        return self._held.during(start, stop)

    def whole(self) -> Requests:
        """All the rows."""
        return _joined(list(self._parts()))

    def _rewind(self) -> None:
        self._to_come = self._parts()
        self._held = _NO_ROWS
        self._whole_from = 0
        self._whole_until: float = 0

    def _hold(self, start: int, stop: int) -> None:
        if start < self._whole_from:
            self._rewind()
        if self._whole_until >= stop:
            return
        parts = [self._held.take(self._held.epoch >= start)]
        for part in self._to_come:
            parts.append(part)
            if (last := int(part.epoch[-1])) >= stop:
                self._whole_until = last
                break
        else:
            self._whole_until = inf
        self._held, self._whole_from = _joined(parts), start


@dataclass(frozen=True, eq=False)
class StreamedWorkload:
    """A fleet and a stream of its requests, which is all that a replay needs of a log."""

    fleet: Fleet
    requests: RequestStream
    epochs: int
    down: None = None

    def whole(self) -> Workload:
        """The same in memory, for those who look ahead or back."""
        return Workload(self.fleet, self.requests.whole(), self.epochs)


AnyWorkload: TypeAlias = Workload | StreamedWorkload

_NO_INTS = np.zeros(0, np.int64)
_NO_ROWS = Requests(_NO_INTS, np.zeros(0), _NO_INTS, _NO_INTS, _NO_INTS)


def _joined(parts: list[Requests]) -> Requests:
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return Requests(*map(np.concatenate, columns))
