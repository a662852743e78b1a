"""A rollout's traffic: desired policies and files go down, and statuses and requests go up."""

from collections.abc import Callable, Sequence

from edge_agent.daemon.active_policies import DECISIONS
from edge_agent.daemon.cluster.link import Link
from edge_agent.daemon.rollout.history import RolloutHistory
from edge_agent.daemon.rollout.node_statuses import NodeStatuses
from edge_agent.daemon.rollout.transfer import Files
from edge_agent.daemon.topology import Topology
from edge_agent.v1.uplink_pb2 import FileRequest, Frame, WantedPolicy


class PolicyDistributor:
    """The carrier of a rollout over a node's links.

    What comes from the wrong direction is passed over: no child can push to its parent.
    """

    def __init__(
        self,
        topology: Topology,
        node_statuses: NodeStatuses,
        files: Files,
        ledger: Callable[[], RolloutHistory],
        on_update: Callable[[], None],
    ) -> None:
        self._node_statuses, self._files = node_statuses, files
        self._ledger, self._on_update = ledger, on_update
        self._parent_name = topology.fleet.nodes[topology.node].parent
        self._is_parent_remote = topology.is_parent_remote
        self._parent: Link | None = None
        self._children: dict[str, Link] = {}
        self._unanswered: dict[str, Sequence[FileRequest]] = {}
        self._heard: list[WantedPolicy] = []
        node_statuses.changed.subscribe(self._report)

    def attach(self, link: Link) -> None:
        """Send the far side of a new link all that it may have missed."""
        if link.name == self._parent_name:
            self._parent = link
            self._report(self._ledger().nodes)
            self._ask_for_files()
        else:
            self._children[link.name] = link
            self._send_desired(link)

    def detach(self, link: Link) -> None:
        """Forget a link that has ended, unless another has taken its place."""
        if link is self._parent:
            self._parent = None
        elif link is self._children.get(link.name):
            del self._children[link.name]
            self._unanswered.pop(link.name, None)
            self._node_statuses.lose(link.name)

    def apply(self, link: Link, frame: Frame) -> None:
        """Take in a frame's share of the rollout."""
        if link is self._parent:
            self._from_parent(frame)
        elif link is self._children.get(link.name):
            self._node_statuses.note_contact(link.name)
            if frame.nodes:
                self._node_statuses.take_report(link.name, frame.nodes)
            if frame.file_requests:
                self._unanswered[link.name] = frame.file_requests
                self._send_parts()

    def take_received(self) -> list[WantedPolicy]:
        """The parent's latest desired policies, if any have come since the last call."""
        heard, self._heard = self._heard, []
        return heard

    def spread(self) -> None:
        """The ledger has changed."""
        self._ask_for_files()
        self._send_parts()
        for link in self._children.values():
            self._send_desired(link)

    def _from_parent(self, frame: Frame) -> None:
        if frame.wanted:
            self._heard = [group for group in frame.wanted if group.want.decision in DECISIONS]
            for group in self._heard:
                # It travels on, or a child on this machine would take the policy for a local one.
                group.want.is_remote |= self._is_parent_remote
            self._on_update()
        if frame.HasField("file_part") and self._files.take(frame.file_part):
            self._send_requests()
            if frame.file_part.is_last:
                self._send_parts()
                self._on_update()

    def _report(self, names: Sequence[str]) -> None:
        if link := self._parent:
            statuses = {name: self._node_statuses.status(name) for name in names}
            link.outbox.nodes |= statuses
            link.post(urgent=any(status.answers for status in statuses.values()))

    def _ask_for_files(self) -> None:
        self._files.expect(self._ledger().files_needed())
        self._send_requests()

    def _send_requests(self) -> None:
        if (link := self._parent) and (requests := self._files.requests()):
            link.outbox.file_requests = requests
            link.post(urgent=True)

    def _send_desired(self, link: Link) -> None:
        if wanted := self._ledger().wanted_of(self._node_statuses.behind(link.name)):
            link.outbox.wanted = wanted
            link.post(urgent=True)

    def _send_parts(self) -> None:
        for name, requests in list(self._unanswered.items()):
            if part := self._files.part_for(requests):
                del self._unanswered[name]
                self._children[name].outbox.file_part = part
                self._children[name].post(urgent=True)
