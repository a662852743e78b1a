"""Asking something of a node further down, through the uplinks that it has dialled."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable

from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.rollout.node_statuses import children_above
from edge_agent.daemon.rollout.trust import is_parent_remote
from edge_agent.daemon.topology import Place
from edge_agent.errors import FreshedgeError
from edge_agent.v1.uplink_pb2 import Errand, ErrandReply, Frame

_PATIENCE_SECONDS = 20.0
_AWAY = "it is not connected"


class Errands:
    """Errands go only down and replies only up, so no child can set its parent to work."""

    def __init__(
        self, place: Place, peers: Peers, do: Callable[[Errand], Awaitable[ErrandReply]]
    ) -> None:
        self._name, self._peers, self._do = place.name, peers, do
        self._parent_name = place.fleet.nodes[place.node].parent
        self._is_parent_remote = is_parent_remote(place)
        self._child_above = children_above(place)
        self._ids = itertools.count()
        self._awaited: dict[tuple[Link, int], asyncio.Future[ErrandReply]] = {}
        self._running: set[asyncio.Task[None]] = set()

    async def run(self, errand: Errand) -> ErrandReply:
        """At this node or one below it. Raises `FreshedgeError` with why that could not be done."""
        if errand.node == self._name:
            return await self._do(errand)
        child = self._child_above.get(errand.node)
        if child is None or (link := self._peers.link_named(child)) is None:
            raise FreshedgeError(_AWAY)
        errand.id = number = next(self._ids)
        awaited = self._awaited[link, number] = asyncio.Future[ErrandReply]()
        link.outbox.errands[number] = errand
        link.post(urgent=True)
        try:
            parts = None
            # On a slow link the errand or its reply may still be crossing.
            while not awaited.done() and parts != link.control_parts:
                parts = link.control_parts
                await asyncio.wait([awaited], timeout=_PATIENCE_SECONDS)
        finally:
            del self._awaited[link, number]
            link.outbox.errands.pop(number, None)
        if not awaited.done():
            raise FreshedgeError(f"it did not answer within {_PATIENCE_SECONDS:g} s")
        if (reply := awaited.result()).HasField("error"):
            raise FreshedgeError(reply.error[:500])
        return reply

    def apply(self, link: Link, frame: Frame) -> None:
        """Take in a frame's errands and replies."""
        for reply in frame.errand_replies:
            self._settle(link, reply)
        for errand in frame.errands if link.name == self._parent_name else ():
            if errand.HasField("trial"):
                errand.trial.trial.want.is_remote |= self._is_parent_remote
            task = asyncio.create_task(self._answer(link, errand))
            self._running.add(task)
            task.add_done_callback(self._running.discard)

    def detach(self, link: Link) -> None:
        """Fail what waits on a link that has ended."""
        for _, number in self._awaited:
            self._settle(link, ErrandReply(id=number, error=_AWAY))

    def _settle(self, link: Link, reply: ErrandReply) -> None:
        if (awaited := self._awaited.get((link, reply.id))) and not awaited.done():
            awaited.set_result(reply)

    async def _answer(self, link: Link, errand: Errand) -> None:
        number = errand.id
        try:
            reply = await self.run(errand)
        except FreshedgeError as error:
            reply = ErrandReply(error=str(error))
        reply.id = number
        link.outbox.errand_replies.append(reply)
        link.post(urgent=True)
