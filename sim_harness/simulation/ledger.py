"""The figures and decisions of a run, from what the daemons told their readers and the driver."""

from collections.abc import Iterable, Sequence

import numpy as np

from edge_agent.core.cost import Tally
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, Reading
from edge_agent.v1.simulation_pb2 import Fetch
from sim_harness.decisions import Decision
from sim_harness.replay import Outcome
from sim_harness.simulation.batches import Batch
from sim_harness.workload import Workload


class Ledger:
    """Keeps the decisions only if told to `record`."""

    def __init__(self, workload: Workload, *, record: bool = False) -> None:
        self.reads = 0
        self.not_fresh = 0
        self._fleet = workload.fleet
        self._tally = Tally(workload.fleet.items)
        self._tally.epochs = workload.epochs
        self._record = record
        self._first_miss: dict[tuple[int, int], int] = {}
        self._decisions: list[tuple[int, bool, int, int]] = []

    def add_readings(self, batch: Batch, readings: Sequence[Reading]) -> bool:
        """Count the answers to one call, and tell whether any was a miss."""
        items, tally, rows = self._fleet.items, self._tally, self._fleet.sensor_item[batch.sensors]
        status, waited, age = np.array([(r.status, r.waited, r.age_epochs) for r in readings]).T
        fresh, cap = status == STATUS_FRESH, items.age_cap[rows]
        waited = fresh & (waited > 0)
        missed = waited | ~fresh
        age = np.where(fresh | (status == STATUS_STALE), np.minimum(age, cap), cap)
        np.add.at(tally.reads, rows, 1)
        np.add.at(tally.age, rows, np.where(waited, items.wait_age[rows], age))
        np.add.at(tally.waits, rows[waited], 1)
        np.add.at(tally.misses, rows[missed], 1)
        self.reads += len(rows)
        self.not_fresh += int((~fresh).sum())
        if self._record:
            for item, position in zip(rows[missed], batch.positions[missed], strict=True):
                self._first_miss.setdefault((batch.epoch, int(item)), int(position))
        return bool(missed.any())

    def add_fetches(self, fetches: Iterable[Fetch]) -> None:
        """Charge for fetches. One on demand is put down to the first miss since the last call."""
        fleet = self._fleet
        for fetch in fetches:
            if fetch.epoch >= self._tally.epochs:
                continue
            item = int(fleet.sensor_item[fleet.sensor_number[fetch.sensor]])
            self._tally.fetches[item] += 1
            if self._record:
                position = self._first_miss.pop((fetch.epoch, item), -1) if fetch.on_demand else -1
                self._decisions.append((fetch.epoch, not fetch.on_demand, position, item))
        self._first_miss.clear()

    def outcome(self) -> Outcome:
        """The run as a replay would report it."""
        fleet = self._fleet
        decisions = [
            Decision(
                epoch,
                None if position < 0 else position,
                fleet.tree.names[fleet.items.node[item]],
                "refresh" if refresh else "fetch",
                fleet.item_specs[item].name,
            )
            for epoch, refresh, position, item in sorted(self._decisions)
        ]
        return Outcome(self._tally.figures(), decisions)
