"""A sample, and what each of its source's sensors shows of it."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from edge_agent.sources.driver import Reply
from edge_agent.sources.values import Value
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


class Copy(NamedTuple):
    """All that a node has of one source. It can be served whether or not the cache keeps it."""

    latest: Sample
    entries: dict[str, Entry]
    """By sensor's name, which a reload does not change."""

    @property
    def samples(self) -> list[Sample]:
        """More than one if the latest lacks some sensor's value."""
        return list(dict.fromkeys(entry.sample for entry in self.entries.values()))
