"""What a replacement policy is, and all that it is told."""

from abc import ABC, abstractmethod
from math import inf
from typing import NamedTuple


class Capacity(NamedTuple):
    """A cache's limits in samples and bytes. Either may be infinite."""

    samples: float = inf
    size_bytes: float = inf

    def share(self, size_bytes: int) -> float:
        """How much of the cache one sample takes, by the limit that it strains most."""
        return max(1 / self.samples, size_bytes / self.size_bytes)


class Offer(NamedTuple):
    """A sample that a node holds or could hold."""

    item: int
    size_bytes: int
    taken_at: float
    expires_at: float
    miss_price: float
    """What getting it cost, and so what losing it would. Positive; only ratios matter."""
    age_price: float = 0.0
    """What a second of age in one read costs, where a miss would bring a newer sample."""
    age_cap_seconds: float = inf


class Evictor(ABC):
    """One node's replacement state. Only the node's `Store` calls it."""

    @abstractmethod
    def read(self, item: int, *, held: bool, by_neighbour: bool) -> None:
        """Someone asked for the item. It may be `held` and yet too old to serve."""

    @abstractmethod
    def insert(self, offer: Offer) -> None:
        """The item is now held."""

    def renew(self, offer: Offer) -> None:  # noqa: B027
        """A held item has a newer sample. This is no read."""

    @abstractmethod
    def remove(self, item: int) -> None:
        """The item is no longer held: it was the victim, or it expired."""

    @abstractmethod
    def victim(self, offer: Offer, now: float, *, may_decline: bool) -> int:
        """The held item that must make room for the offer, or the offer's own to decline it."""


class ReplacementPolicy(ABC):
    """A replacement policy, which makes an evictor for each node that runs it."""

    name: str
    """A rule's name, or the SHA-256 of a policy file."""

    @abstractmethod
    def start(self, node: int, capacity: Capacity, earlier: Evictor | None = None) -> Evictor:
        """An evictor that holds nothing yet. It may keep what an `earlier` one has learned."""
