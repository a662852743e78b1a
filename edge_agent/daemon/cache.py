"""The samples that a node holds."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from edge_agent.fleet.fleet import Fleet
from edge_agent.sources.driver import Reply
from edge_agent.sources.values import Value, views_of
from edge_agent.stamps import format_stamp, utc_of
from edge_agent.v1 import reader_pb2


@dataclass(frozen=True, eq=False, slots=True)
class Sample:
    """One reply of a source."""

    reply: Reply
    taken_at: float
    """When the fetch began, or earlier if the device says so, on this node's clock."""
    epoch: int
    """In which it was fetched or ordered."""
    sampled_at_ms: int
    run: int
    serial: int
    age_is_known: bool = True
    """False after a reboot with no idea of the time. It is then older than `taken_at` says."""
    taken_at_wall: float | None = None
    """For one from before a reboot: its date by the wall clock of that run's last save."""

    def is_within(self, max_age_seconds: float, now: float) -> bool:
        """Whether it is this young, and its device still vouches for it."""
        limit_seconds = min(max_age_seconds, self.reply.valid_seconds)
        return now - self.taken_at <= limit_seconds and self.age_is_known

    def is_newer_than(self, other: "Sample") -> bool:
        """Times are converted at each hop with some error, so serials decide where they can."""
        if self.run == other.run:
            return (self.serial, self.age_is_known) > (other.serial, other.age_is_known)
        return (self.age_is_known, self.taken_at) > (other.age_is_known, other.taken_at)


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
        stamp = format_stamp(utc_of(self.sample.sampled_at_ms))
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
        values = views_of(sample.reply, [fleet.sensors[sensor] for sensor in sensors])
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

    def correct(self, item: int, held: Sample, corrected: Sample) -> None:
        """Put a sample in the place of itself, now that more is known of its age."""
        for sensor in self._fleet.item_sensors[item]:
            if (entry := self.entries.get(sensor)) and entry.sample is held:
                self.entries[sensor] = Entry(entry.sensor, corrected, entry.value)
        if self.latest[item] is held:
            self.latest[item] = corrected
        for tell in self.on_change:
            tell(item)

    def inherit(self, item: int, earlier: "Cache", was: int) -> None:
        """Take over an item whose sensors are as they were, without parsing its replies again."""
        self.latest[item] = earlier.latest[was]
        sensors = zip(self._fleet.item_sensors[item], earlier._fleet.item_sensors[was], strict=True)
        for sensor, before in sensors:
            if entry := earlier.entries.get(before):
                self.entries[sensor] = entry

    def samples_of(self, item: int) -> list[Sample]:
        """The samples that the item's sensors show: more than one if the latest lacks a value."""
        entries = map(self.entries.get, self._fleet.item_sensors[item])
        return list(dict.fromkeys(entry.sample for entry in entries if entry))
