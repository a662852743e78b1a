"""The policies in force on a node."""

import logging
from collections.abc import Awaitable, Callable

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.view import RefreshPolicy, View
from edge_agent.daemon.metrics import Metrics
from edge_agent.policy.rules import Index
from edge_agent.v1.operator_pb2 import NodeStatus

_REPLACEMENT = "s3fifo"
_log = logging.getLogger(__name__)


class Policies:
    """A swap takes effect between two decisions. A policy that fails gives way to the rule."""

    def __init__(self, node_name: str, refresh: RefreshPolicy, metrics: Metrics) -> None:
        self._metrics = metrics
        self.on_change: list[Callable[[], None]] = []
        self.store: Callable[[bytes], Awaitable[None]] | None = None
        """Makes a pushed file outlast a restart, or raises `FreshedgeError`."""
        self.status = NodeStatus(name=node_name, replacement=_REPLACEMENT)
        self.swap(refresh)

    def swap(self, refresh: RefreshPolicy, fallback: str = "") -> None:
        """Put a policy in force. `fallback` says why, if it stands in for another."""
        self.refresh = refresh
        self.status.refresh, self.status.fallback = refresh.name, fallback
        self._metrics.policy.info({"refresh": refresh.name, "replacement": _REPLACEMENT})
        self._metrics.fallback.set(bool(fallback))
        for tell in self.on_change:
            tell()

    def note_state_fault(self, fault: str) -> None:
        """Have the status say what is wrong with the stored state, if anything."""
        if fault != self.status.state_fault:
            self.status.state_fault = fault
            for tell in self.on_change:
                tell()

    def scores(self, view: View) -> Floats:
        """The refresh policy's scores, or the index rule's from the first time that it fails."""
        try:
            scores = self.refresh.scores(view)
            if np.isfinite(scores).all():
                return scores
            cause = "it gave NaN or infinity"
        except Exception as error:  # whatever a policy does, the node must go on deciding
            cause = " ".join(str(error).split())[:300] or type(error).__name__
        fallback = f"policy {self.refresh.name} failed: {cause}"
        _log.error("%s; the index rule takes over", fallback)
        self.swap(Index(), fallback)
        return self.refresh.scores(view)
