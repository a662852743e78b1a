"""The sensors of a bounded replay, behind the planner's gate."""

from typing import Any

import numpy as np

from edge_agent.core.cost import Tally
from edge_agent.core.refresh.planner import Planner
from sim_harness.streamed_workload import AnyWorkload


def cells(array: np.ndarray[Any, Any]) -> Any:
    """The array's own memory, in which one number is read or written several times as fast."""
    return array.data


class InstantSensors:
    """Asks one item at a time. The gate is consulted only for those that it could ever refuse."""

    def __init__(self, workload: AnyWorkload, planner: Planner, tally: Tally) -> None:
        items = workload.fleet.items
        self._gate, self._down = planner.gate, workload.down
        gated = planner.gate.budgets.is_limited | (items.min_interval_seconds > 0)
        gated |= ~items.can_be_asked
        if workload.down is not None:
            gated |= workload.down.any(axis=0)
        self._gated = gated.tolist()
        self._fetches = cells(tally.fetches)
        self._sampled_at = cells(planner.sampled_at)
        self._sampled_epoch = cells(planner.sampled_epoch)

    def begin(self, item: int, now: float) -> bool:
        """Start a fetch on demand, if the gate is open."""
        if self._gated[item]:
            row = np.array([item])
            if not self._gate.is_open(row, now)[0]:
                return False
            self._gate.begin(row, now)
        return True

    def finish(self, item: int, epoch: int, now: float, *, refresh: bool = False) -> bool:
        """Count a fetch that has begun, and tell whether it gave a sample."""
        self._fetches[item] += 1
        if refresh or self._gated[item]:
            if self._down is not None and self._down[epoch, item]:
                self._gate.fail(np.array([item]), now)
                return False
            self._gate.succeed(np.array([item]))
        self._sampled_at[item], self._sampled_epoch[item] = now, epoch
        return True
