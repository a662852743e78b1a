"""Which samples a bounded node holds. Their payloads are kept elsewhere."""

from collections.abc import Callable
from copy import copy, deepcopy
from math import inf
from typing import NamedTuple

from edge_agent.core.eviction.keyed_heap import KeyedHeap
from edge_agent.core.eviction.replacement import Capacity, Evictor, Offer, ReplacementPolicy
from edge_agent.core.policy_error import cause_of


class Admission(NamedTuple):
    """The result of an offer: whether the sample is now held, and the items evicted, in order."""

    admitted: bool
    evicted: tuple[int, ...]


_ADMITTED = Admission(True, ())


class Store:
    """The index of a bounded cache. It never exceeds its capacity, whatever its policy does.

    The `fallback` takes the place of a policy that fails. Without one, its error is raised.
    """

    def __init__(
        self,
        node: int,
        capacity: Capacity,
        policy: ReplacementPolicy,
        fallback: ReplacementPolicy | None = None,
    ) -> None:
        self.node = node
        self.capacity = capacity
        self.held: dict[int, Offer] = {}
        self.size_bytes = 0
        self.policy = policy
        self.evictor: Evictor = policy.start(node, capacity)
        self.fault: str | None = None
        """Why the fallback is in force, if it is."""
        self._fallback = fallback
        self._expiries = KeyedHeap()

    def __contains__(self, item: int) -> bool:
        return item in self.held

    def read(self, item: int, by_neighbour: bool = False) -> Offer | None:
        """Note a read, and give what is held of the item, which may have expired."""
        held = self.held.get(item)
        try:
            self.evictor.read(item, held=held is not None, by_neighbour=by_neighbour)
        except Exception as error:
            self._fall_back(error)
        return held

    def offer(self, offer: Offer, now: float) -> Admission:
        """Take in a sample if the policy will, or renew a held one. Expired samples go first."""
        item, size_bytes = offer.item, offer.size_bytes
        held, (most_samples, most_bytes) = self.held, self.capacity
        if item in held:
            return self._renew(offer, now)
        if size_bytes > most_bytes:
            return Admission(False, ())
        evicted: list[int] = []
        may_decline = True
        while len(held) >= most_samples or self.size_bytes + size_bytes > most_bytes:
            victim = self._longest_expired(now) if self._expiries else None
            if victim is None:
                victim = self._victim(offer, now, may_decline)
                if victim == item:
                    return Admission(False, tuple(evicted))
                may_decline = False
            self.discard(victim)
            evicted.append(victim)
        self._hold(offer, self.evictor.insert)
        return Admission(True, tuple(evicted))

    def has_room(self, size_bytes: int, now: float) -> bool:
        """Whether one more sample would fit with no live one evicted."""
        samples, needed_bytes = len(self.held) + 1, self.size_bytes + size_bytes
        most_samples, most_bytes = self.capacity
        passed: list[Offer] = []
        while not (fits := samples <= most_samples and needed_bytes <= most_bytes):
            if (item := self._longest_expired(now)) is None:
                break
            self._expiries.discard(item)
            passed.append(self.held[item])
            samples, needed_bytes = samples - 1, needed_bytes - passed[-1].size_bytes
        for offer in passed:
            self._expiries.put(offer.item, offer.expires_at)
        return fits

    def discard(self, item: int) -> None:
        """Stop holding an item, if it is held."""
        if (offer := self.held.pop(item, None)) is None:
            return
        self.size_bytes -= offer.size_bytes
        self._expiries.discard(item)
        try:
            self.evictor.remove(item)
        except Exception as error:
            self._fall_back(error)

    def swap(self, policy: ReplacementPolicy) -> None:
        """Go on under another policy, which meets the residents in the order of their admission."""
        self.policy, self.fault = policy, None
        try:
            self.evictor = policy.start(self.node, self.capacity, self.evictor)
            for offer in self.held.values():
                self.evictor.insert(offer)
        except Exception as error:
            self._fall_back(error)

    def copy(self) -> "Store":
        """A store that goes on alone from the same state. It has no fallback."""
        shared: dict[int, object] = {id(offer): offer for offer in self.held.values()}
        # A loaded model cannot be copied in depth, and need not be.
        clone = deepcopy(self, shared | {id(self.policy): copy(self.policy)})
        clone._fallback = None
        return clone

    def _renew(self, offer: Offer, now: float) -> Admission:
        item, most_bytes = offer.item, self.capacity.size_bytes
        if offer.size_bytes > most_bytes:
            self.discard(item)
            return Admission(False, (item,))
        self.size_bytes -= self.held[item].size_bytes
        self._expiries.discard(item)
        self._hold(offer, self.evictor.renew)
        evicted: list[int] = []
        while self.size_bytes > most_bytes:
            victim = self._longest_expired(now)
            evicted.append(self._victim(offer, now, False) if victim is None else victim)
            self.discard(evicted[-1])
        return Admission(item in self.held, tuple(evicted)) if evicted else _ADMITTED

    def _hold(self, offer: Offer, callback: Callable[[Offer], None]) -> None:
        self.held[offer.item] = offer
        self.size_bytes += offer.size_bytes
        if offer.expires_at < inf:
            self._expiries.put(offer.item, offer.expires_at)
        try:
            callback(offer)
        except Exception as error:
            self._fall_back(error)

    def _longest_expired(self, now: float) -> int | None:
        if self._expiries and self.held[item := self._expiries.lowest()].expires_at < now:
            return item
        return None

    def _victim(self, offer: Offer, now: float, may_decline: bool) -> int:
        try:
            victim = self.evictor.victim(offer, now, may_decline=may_decline)
            if victim not in self.held and not (may_decline and victim == offer.item):
                raise ValueError(f"it chose item {victim}, which is not held")
        except Exception as error:
            self._fall_back(error)
            return self._victim(offer, now, may_decline)
        return victim

    def _fall_back(self, error: Exception) -> None:
        if self._fallback is None or self.policy is self._fallback:
            raise error
        self.swap(self._fallback)
        self.fault = cause_of(error)
