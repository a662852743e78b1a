"""What a real node met in one epoch, as its shadow is told of it."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from edge_agent.core.arrays import Bools, Floats, Ints
from edge_agent.core.refresh.demand import EpochReads


class ReadOrigin(Enum):
    """Where a read comes from."""

    READER = auto()
    ELSEWHERE = auto()
    """Another node's reader, who is charged the sample's age and never comes to this store."""
    NODE = auto()
    """Another node's miss, which does come to this store. Its age is that of the read behind it."""


class LiveRead(NamedTuple):
    """Reads of one item at one time. Only those from `ELSEWHERE` have a count above 1."""

    time: float
    item: int
    lifetime_seconds: float
    origin: ReadOrigin = ReadOrigin.READER
    reads: int = 1


class LiveEpoch(NamedTuple):
    """One epoch's demand and circumstances. The arrays have a row for each of the node's items."""

    number: int
    ends_at: float
    reads: Sequence[LiveRead]
    known: EpochReads
    down: Bools
    """Which sensors fail."""
    sampled_epoch: Ints
    sampled_at: Floats
    spent_j: float
    """On all real fetches so far."""
    epochs_per_read: float
    holders: Floats | None = None
    """In a bounded fleet: the other leaves to which a new sample would be sent."""
    requests: Floats | None = None
    """In a bounded fleet: the samples that other nodes asked for, whatever the policy."""
