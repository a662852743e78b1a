"""The figures and decisions of a run, from what the daemons told their readers and the driver."""

from collections.abc import Iterable, Sequence
from math import inf

import numpy as np

from edge_agent.core.cost import staleness
from edge_agent.core.serving import charged_age
from edge_agent.rpc.statuses import TIER_WORDS
from edge_agent.v1 import simulation_pb2
from edge_agent.v1.reader_pb2 import STATUS_FRESH, TIER_NEIGHBOUR, Reading
from edge_agent.v1.simulation_pb2 import Event
from sim_harness.decisions import Action, Decision
from sim_harness.replay import ReplayResult
from sim_harness.simulation.batches import ReadBatch
from sim_harness.workload import Workload

_ACTIONS: dict[int, Action] = {
    simulation_pb2.ACTION_REFRESH: "refresh",
    simulation_pb2.ACTION_FETCH: "fetch",
    simulation_pb2.ACTION_EVICT: "evict",
    simulation_pb2.ACTION_BYPASS: "bypass",
}


class SimulationTally:
    """The sums of a run. It keeps the decisions only if told to `record`."""

    def __init__(self, workload: Workload, *, record: bool = False) -> None:
        self.reads = 0
        self.not_fresh = 0
        self._fleet = workload.fleet
        self._tally = workload.fleet.tally()
        self._tally.epochs = workload.epochs
        self._record = record
        self._first_miss: dict[tuple[int, int], int] = {}
        self._decisions: list[tuple[tuple[int, ...], Decision]] = []

    def add_readings(self, batch: ReadBatch, readings: Sequence[Reading]) -> bool:
        """Count the answers to one call, and tell whether any was a miss."""
        tally, prices, rows = (
            self._tally,
            self._fleet.prices,
            self._fleet.sensor_item[batch.sensors],
        )
        fresh, waited = np.array([(r.status == STATUS_FRESH, r.waited) for r in readings]).T
        ages = [
            charged_age(prices, r.age_epochs if r.value_json else inf, waited=r.waited)
            for r in readings
        ]
        age_seconds = np.array([reading.age_seconds for reading in readings]) * ~waited
        lifetime_seconds = self._fleet.sensor_lifetime_seconds[batch.sensors]
        np.add.at(tally.reads, rows, 1)
        np.add.at(tally.age, rows, ages)
        np.add.at(tally.waits, rows[waited], 1)
        np.add.at(tally.staleness, rows, staleness(age_seconds, lifetime_seconds, ~fresh))
        self.reads += len(rows)
        self.not_fresh += int((~fresh).sum())
        misses = [at for at, reading in enumerate(readings) if reading.missed]
        for at in misses:
            self._add_miss(batch.node, int(rows[at]), readings[at])
            if self._record:
                self._first_miss.setdefault((batch.epoch, int(rows[at])), int(batch.positions[at]))
        return bool(misses)

    def add_events(self, events: Iterable[tuple[int, Event]]) -> None:
        """Count what nodes have done. A fetch is put down to the first miss since the last call."""
        for node, event in events:
            if event.epoch < self._tally.epochs and (item := self._count(node, event)) is not None:
                position = None
                if event.action == simulation_pb2.ACTION_FETCH:
                    position = self._first_miss.pop((event.epoch, item), None)
                is_refresh = event.action == simulation_pb2.ACTION_REFRESH
                order = is_refresh, -1 if position is None else position, item
                self._note(node, event, event.epoch, position, order)
        self._first_miss.clear()

    def add_consequences(
        self, events: Iterable[tuple[int, Event]], epoch: int, position: int | None
    ) -> None:
        """Count, in order, all that one read set off, or with no position an epoch's end."""
        for node, event in events:
            if self._count(node, event) is not None:
                self._note(node, event, epoch, position)
        self._first_miss.clear()

    def outcome(self) -> ReplayResult:
        """The run as a replay would report it."""
        decisions = [decision for _, decision in sorted(self._decisions, key=lambda row: row[0])]
        return ReplayResult(self._tally.figures(), decisions)

    def _add_miss(self, node: int, item: int, reading: Reading) -> None:
        fleet, tally = self._fleet, self._tally
        tally.misses[item] += 1
        if (tier := TIER_WORDS.get(reading.tier)) in tally.answers:
            tally.answers[tier][item] += 1
        if reading.tier == TIER_NEIGHBOUR:
            tally.delay_seconds[item] += fleet.nodes[node].neighbour_delay_seconds
            return
        goal = fleet.tree.number.get(reading.answered_by, int(fleet.items.node[item]))
        tally.delay_seconds[item] += fleet.delays_seconds(fleet.tree.way(node, goal))[-1]

    def _count(self, node: int, event: Event) -> int | None:
        """Tally an event, and give its item if it is a decision."""
        fleet, tally, action = self._fleet, self._tally, _ACTIONS.get(event.action)
        item = int(fleet.sensor_item[fleet.sensor_number[event.sensor]])
        tally.fetches[item] += action in ("refresh", "fetch")
        tally.evictions[item] += action == "evict"
        if action == "fetch":
            tally.delay_seconds[item] += fleet.item_specs[item].delay_seconds
        if event.action == simulation_pb2.ACTION_RECEIVE:
            tally.copies[item] += fleet.prices.charges_arrival(fleet.tree.is_leaf[node])
        return item if action else None

    def _note(
        self, node: int, event: Event, epoch: int, position: int | None, order: tuple[int, ...] = ()
    ) -> None:
        if self._record:
            name, action = self._fleet.tree.names[node], _ACTIONS[event.action]
            decision = Decision(epoch, position, name, action, event.sensor)
            self._decisions.append(((epoch, *order), decision))
