"""The last status of each node below this one, whether or not it is still connected."""

import asyncio
from collections.abc import Iterable
from copy import copy

from edge_agent.daemon.events import Emitter
from edge_agent.daemon.rollout.store import STATUSES, RolloutStore, message_in, record_of
from edge_agent.daemon.runtime.clock import wall_ms
from edge_agent.daemon.status_reporter import StatusReporter
from edge_agent.daemon.topology import Topology
from edge_agent.v1.operator_pb2 import NodeStatus

_NOTE_EVERY_MS = 600_000
"""How far a crash may set back the last contact with a node that had no change."""


class NodeStatuses:
    """The statuses of this node and of all below it.

    A connected node's last contact is that of the link behind which it lies.
    """

    def __init__(self, topology: Topology, own: StatusReporter, store: RolloutStore) -> None:
        self._name, self._own, self._store = topology.name, own, store
        self._child_above = topology.children_above()
        self._parent_of = {node.name: node.parent for node in topology.fleet.nodes}
        self._behind: dict[str, list[str]] = {}
        for name, child in self._child_above.items():
            self._behind.setdefault(child, []).append(name)
        self._known = {name: NodeStatus(name=name) for name in topology.below}
        self._heard_ms: dict[str, int] = {}
        self._noted_ms: dict[str, int] = {}
        self.changed = Emitter[[list[str]]]()
        """With the names of the nodes whose status has changed."""
        self._changed = asyncio.Event()
        own.changed.subscribe(self._note_own_change)

    def resume(self) -> None:
        """Load what the store holds. None of those nodes is connected yet."""
        for name, record in list(self._store.tables[STATUSES].items()):
            status = message_in(record, NodeStatus)
            if name in self._known:
                status.is_connected, self._known[name] = False, status
            elif name != self._name:
                self._store.note({STATUSES: [record._replace(facts=None)]})
            elif status.HasField("last_refusal"):
                self._own.last_refusal = status.last_refusal

    def behind(self, child: str) -> list[str]:
        """The names of a child and of the nodes below it."""
        return self._behind[child]

    def status(self, name: str) -> NodeStatus:
        """A copy of what is known of this node or of one below it."""
        if name == self._name:
            status = self._own.status
            status.is_connected, status.last_contact_ms = True, wall_ms()
        elif (status := copy(self._known[name])).is_connected:
            status.last_contact_ms = self._heard_ms[self._child_above[name]]
        return status

    def statuses(self) -> list[NodeStatus]:
        """This node's, then those of all the nodes below it in the fleet's order."""
        return [self.status(name) for name in (self._name, *self._known)]

    def connected(self) -> list[NodeStatus]:
        """Those of `statuses` that are connected."""
        return [status for status in self.statuses() if status.is_connected]

    def unsupported(self, name: str, decision: str) -> str | None:
        """Why no policy for this decision can reach a connected node, if that is so.

        A release that does not know a decision names no policy for it, and passes none on.
        """
        at: str | None = name
        while at is not None and at != self._name and self._known[name].is_connected:
            if decision == "tolerance" and not self._known[at].tolerance:
                where = "it" if at == name else f"{at}, above it,"
                return f"{where} runs a release without {decision} policies"
            at = self._parent_of[at]
        return None

    def note_contact(self, child: str) -> None:
        """A frame has come from a child."""
        self._heard_ms[child] = now_ms = wall_ms()
        if abs(now_ms - self._noted_ms.setdefault(child, now_ms)) > _NOTE_EVERY_MS:
            self._noted_ms[child] = now_ms
            self._note(self.behind(child))

    def take_report(self, child: str, reported: Iterable[NodeStatus]) -> None:
        """Note what a child says of itself and the nodes below it, and of no others."""
        changed = []
        for status in map(copy, reported):
            if self._child_above.get(status.name) != child:
                continue
            if status.is_connected:
                status.last_contact_ms = 0
            elif not status.last_contact_ms:  # the child has forgotten it, or never met it
                changed += self._disconnect([status.name])
                continue
            if status != self._known[status.name]:
                self._known[status.name] = status
                changed.append(status.name)
        self._note_and_announce(changed)

    def lose(self, child: str) -> None:
        """The link with a child is down."""
        self._note_and_announce(self._disconnect(self.behind(child)))

    def wake_waiters(self) -> None:
        """End every wait for `next_change`."""
        self._changed.set()
        self._changed = asyncio.Event()

    async def next_change(self) -> None:
        """Wait for a change in the status of any node."""
        await self._changed.wait()

    def _note_own_change(self) -> None:
        if refusal := self._own.last_refusal:
            record = record_of(self._name, NodeStatus(name=self._name, last_refusal=refusal))
            if record != self._store.tables[STATUSES].get(self._name):
                self._store.note({STATUSES: [record]})
        self._announce([self._name])

    def _disconnect(self, names: Iterable[str]) -> list[str]:
        lost = [name for name in names if self._known[name].is_connected]
        for name in lost:
            self._known[name] = self.status(name)
            self._known[name].is_connected = False
        return lost

    def _note(self, names: Iterable[str]) -> None:
        self._store.note({STATUSES: [record_of(name, self.status(name)) for name in names]})

    def _note_and_announce(self, changed: list[str]) -> None:
        if changed:
            self._note(changed)
            self._announce(changed)

    def _announce(self, changed: list[str]) -> None:
        self.wake_waiters()
        self.changed.emit(changed)
