"""The samples that a node holds."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property

from edge_agent.fleet.fleet import Fleet
from edge_agent.sources.driver import Reply
from edge_agent.sources.values import Value, values_of
from edge_agent.stamps import format_stamp
from edge_agent.v1 import reader_pb2

_YEAR_1970 = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, eq=False, slots=True)
class Sample:
    """One reply of a source."""

    reply: Reply
    taken_at: float
    """When the fetch began, on this node's clock."""
    epoch: int
    """In which it was fetched or ordered."""
    sampled_at_ms: int
    run: int
    serial: int

    def is_newer_than(self, other: "Sample") -> bool:
        """Times are converted at each hop with some error, so serials decide where they can."""
        if self.run == other.run:
            return self.serial > other.serial
        return self.taken_at > other.taken_at


@dataclass(eq=False)
class Entry:
    """A sensor's view of a sample. It is encoded once for each API, however often it is read."""

    sensor: str
    sample: Sample
    value: Value

    @cached_property
    def message(self) -> reader_pb2.Reading:
        """The fields of a gRPC reading that every read shares."""
        reading = reader_pb2.Reading(
            sensor=self.sensor, value_json=self.value.json, encoding=self.value.encoding
        )
        reading.sampled_at.FromMilliseconds(self.sample.sampled_at_ms)
        return reading

    @cached_property
    def json_members(self) -> str:
        """The members of an HTTP reading that follow its status and come before its age."""
        stamp = format_stamp(_YEAR_1970 + timedelta(milliseconds=self.sample.sampled_at_ms))
        encoding = f', "encoding": {json.dumps(self.value.encoding)}' if self.value.encoding else ""
        return f'"value": {self.value.json}{encoding}, "sampled_at": "{stamp}"'


class Cache:
    """Each item's latest sample, and each sensor's last one in which it had a value."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.latest: dict[int, Sample] = {}
        self.entries: dict[int, Entry] = {}
        self.on_change: list[Callable[[int], None]] = []
        """Called with an item whose samples have changed."""

    def put(self, item: int, sample: Sample) -> None:
        """Keep the sample wherever it is the newer. Raises `SourceError` if it has no value."""
        fleet = self._fleet
        sensors = fleet.item_sensors[item]
        values = values_of(sample.reply, [fleet.sensors[sensor].extract for sensor in sensors])
        changed = False
        for sensor, value in zip(sensors, values, strict=True):
            held = self.entries.get(sensor)
            if value and (held is None or sample.is_newer_than(held.sample)):
                self.entries[sensor] = Entry(fleet.sensors[sensor].name, sample, value)
                changed = True
        if not changed:
            return
        if item not in self.latest or sample.is_newer_than(self.latest[item]):
            self.latest[item] = sample
        for tell in self.on_change:
            tell(item)

    def samples_of(self, item: int) -> list[Sample]:
        """The samples that the item's sensors show: more than one if the latest lacks a value."""
        entries = map(self.entries.get, self._fleet.item_sensors[item])
        return list(dict.fromkeys(entry.sample for entry in entries if entry))
