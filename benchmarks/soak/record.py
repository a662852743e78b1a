"""What happened in a soak. Times are on the soak's own monotonic clock, which no node shares."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple, TypeAlias

Running: TypeAlias = dict[str, str | None]
"""A node's policy for each decision."""


class Sensor(NamedTuple):
    """As the fleet file has it."""

    node: str
    lifetime_seconds: float
    energy_j: float
    joules_per_day: float = inf


class Taken(NamedTuple):
    """When a sensor was asked, by its own account."""

    at: float
    wall: float


class Read(NamedTuple):
    """The node answered at some time from `began` to `ended`."""

    node: str
    sensor: str
    began: float
    ended: float
    max_age_seconds: float
    status: str
    has_waited: bool
    number: int | None
    """The value, which is the sample's place in its sensor's record."""
    age_seconds: float | None
    sampled_at_wall: float | None


class EditedRead(NamedTuple):
    """A read of a sensor that the edits of the fleet file move about."""

    node: str
    sensor: str
    began: float
    ended: float
    status: str
    value: str | None


class FileChange(NamedTuple):
    """A node's fleet file came into force at some time from `began` to `ended`."""

    began: float
    ended: float
    values: dict[str, str]
    """The right value of each edited sensor, by that file."""


class Transfer(NamedTuple):
    """A large sample on a throttled link."""

    way: str
    size_bytes: int
    seconds: float
    has_arrived: bool
    stayed_up: bool
    """Whether the link still had the connections that it began with."""
    small_reads: list[Read]
    """They had to cross the link, in the sample's direction."""


class Kill(NamedTuple):
    """By this time the process was gone."""

    node: str
    at: float


class Push(NamedTuple):
    """Pushes do not overlap."""

    decision: str
    sha256: str
    ended: float
    outcomes: dict[str, str]
    """By node. Empty if the root did not answer, and so may or may not have entered it."""


class Sighting(NamedTuple):
    """What a node said of itself after `began`, and what the kernel said of its process."""

    node: str
    began: float
    running: Running
    pid: int
    resident_mib: float


class Survey(NamedTuple):
    """The whole fleet, some time after the last fault of a round had ended."""

    healed_at: float
    ended: float
    running: dict[str, Running]
    """By the root's status, for each node that it shows as connected and sound."""
    reads: list[Read]
    edited_reads: Sequence[EditedRead] = ()


@dataclass
class SoakRecord:
    """All that the checks go by."""

    nodes: list[str]
    parent_of_bounded: dict[str, str]
    sensors: dict[str, Sensor]
    taken: dict[str, list[Taken]]
    began: float
    """No node was started before this."""
    ended: float = inf
    reads: list[Read] = field(default_factory=list)
    kills: list[Kill] = field(default_factory=list)
    pushes: list[Push] = field(default_factory=list)
    sightings: list[Sighting] = field(default_factory=list)
    surveys: list[Survey] = field(default_factory=list)
    """The last of each round."""
    edited_reads: list[EditedRead] = field(default_factory=list)
    files: dict[str, list[FileChange]] = field(default_factory=dict)
    """Each node's, from the one that it started with. All nodes get the same ones, in order."""
    transfers: list[Transfer] = field(default_factory=list)
    spells: Counter[str] = field(default_factory=Counter)
    """How many cuts and hangs there were."""
