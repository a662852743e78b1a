"""Remote calls to a node further down, through the uplinks that it has dialled."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable

from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.topology import Topology
from edge_agent.errors import FreshedgeError
from edge_agent.v1.uplink_pb2 import Frame, RemoteCall, RemoteCallReply

TIMEOUT_SECONDS = 20.0
_AWAY = "it is not connected"


class RemoteCalls:
    """Both ends of the remote calls that pass through a node.

    Calls go only down and replies only up, so no child can set its parent to work.
    """

    def __init__(
        self,
        topology: Topology,
        peers: Peers,
        do: Callable[[RemoteCall], Awaitable[RemoteCallReply]],
    ) -> None:
        self._name, self._peers, self._do = topology.name, peers, do
        self._parent_name = topology.fleet.nodes[topology.node].parent
        self._is_parent_remote = topology.is_parent_remote
        self._child_above = topology.children_above()
        self._ids = itertools.count()
        self._awaited: dict[tuple[Link, int], asyncio.Future[RemoteCallReply]] = {}
        self._running: set[asyncio.Task[None]] = set()

    async def run(self, remote_call: RemoteCall) -> RemoteCallReply:
        """At this node or one below it. Raises `FreshedgeError` with why that could not be done."""
        if remote_call.node == self._name:
            return await self._do(remote_call)
        child = self._child_above.get(remote_call.node)
        if child is None or (link := self._peers.link_named(child)) is None:
            raise FreshedgeError(_AWAY)
        remote_call.id = number = next(self._ids)
        awaited = self._awaited[link, number] = asyncio.Future[RemoteCallReply]()
        link.outbox.remote_calls[number] = remote_call
        link.post(urgent=True)
        try:
            parts = None
            # On a slow link the call or its reply may still be crossing.
            while not awaited.done() and parts != link.control_parts:
                parts = link.control_parts
                await asyncio.wait([awaited], timeout=TIMEOUT_SECONDS)
        finally:
            del self._awaited[link, number]
            link.outbox.remote_calls.pop(number, None)
        if not awaited.done():
            raise FreshedgeError(f"it did not answer within {TIMEOUT_SECONDS:g} s")
        if (reply := awaited.result()).HasField("error"):
            raise FreshedgeError(reply.error[:500])
        return reply

    def apply(self, link: Link, frame: Frame) -> None:
        """Take in a frame's calls and replies."""
        for reply in frame.remote_call_replies:
            self._settle(link, reply)
        for remote_call in frame.remote_calls if link.name == self._parent_name else ():
            if remote_call.HasField("canary"):
                remote_call.canary.trial.want.is_remote |= self._is_parent_remote
            task = asyncio.create_task(self._answer(link, remote_call))
            self._running.add(task)
            task.add_done_callback(self._running.discard)

    def detach(self, link: Link) -> None:
        """Fail what waits on a link that has ended."""
        for _, number in self._awaited:
            self._settle(link, RemoteCallReply(id=number, error=_AWAY))

    def _settle(self, link: Link, reply: RemoteCallReply) -> None:
        if (awaited := self._awaited.get((link, reply.id))) and not awaited.done():
            awaited.set_result(reply)

    async def _answer(self, link: Link, remote_call: RemoteCall) -> None:
        number = remote_call.id
        try:
            reply = await self.run(remote_call)
        except FreshedgeError as error:
            reply = RemoteCallReply(error=str(error))
        reply.id = number
        link.outbox.remote_call_replies.append(reply)
        link.post(urgent=True)
