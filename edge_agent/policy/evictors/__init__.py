"""Replacement rules. A new one is a file here and a line in `EVICTORS`."""

from collections.abc import Callable

from edge_agent.core.eviction.replacement import Capacity, Evictor, ReplacementPolicy
from edge_agent.policy.evictors.arc import Arc
from edge_agent.policy.evictors.fifo import Fifo
from edge_agent.policy.evictors.least_fresh import LeastFresh
from edge_agent.policy.evictors.lfu import Lfu
from edge_agent.policy.evictors.lru import Lru
from edge_agent.policy.evictors.s3fifo import S3Fifo
from edge_agent.policy.evictors.sieve import Sieve
from edge_agent.policy.evictors.two_queues import TwoQueues
from edge_agent.policy.evictors.w_tinylfu import WTinyLfu

EVICTORS: dict[str, Callable[[Capacity], Evictor]] = {
    "fifo": lambda _: Fifo(),
    "lru": lambda _: Lru(),
    "lfu": lambda _: Lfu(),
    "least-fresh": lambda _: LeastFresh(),
    "sieve": lambda _: Sieve(),
    "s3fifo": S3Fifo,
    "arc": Arc,
    "2q": TwoQueues,
    "w-tinylfu": WTinyLfu,
}


class ReplacementRule(ReplacementPolicy):
    """One of `EVICTORS`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def start(self, node: int, capacity: Capacity, earlier: Evictor | None = None) -> Evictor:
        return EVICTORS[self.name](capacity)


FALLBACK = ReplacementRule("s3fifo")
"""What decides when a policy fails."""
