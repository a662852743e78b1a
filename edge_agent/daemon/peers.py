"""The neighbours that are connected, and what each of them should be sent."""

from collections import Counter
from collections.abc import Mapping

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.counts import Reads
from edge_agent.daemon.link import Link
from edge_agent.daemon.place import Place
from edge_agent.daemon.policies import Policies
from edge_agent.v1.operator_pb2 import NodeStatus


class Peers:
    """Samples travel away from their node, demand towards it, and statuses to the root."""

    def __init__(self, place: Place, cache: Cache, policies: Policies) -> None:
        self._place, self._cache, self._policies = place, cache, policies
        self.links: dict[int, Link] = {}
        self._reported: dict[int, list[NodeStatus]] = {}
        cache.on_change.append(self._spread_samples)
        policies.on_change.append(self._report)

    def follow(self, place: Place, cache: Cache, items: Mapping[int, int]) -> None:
        """Go on in a reloaded fleet, given the items' new numbers. No link goes down."""
        names, number = self._place.fleet.tree.names, place.fleet.tree.number
        self._reported = {number[names[was]]: nodes for was, nodes in self._reported.items()}
        self._place, self._cache = place, cache
        for link in self.links.values():
            link.follow(place, cache, items)
        self.links = {link.node: link for link in self.links.values()}
        cache.on_change.append(self._spread_samples)

    def attach(self, link: Link) -> None:
        """Use a new link, and send over it all that the neighbour may have missed."""
        if earlier := self.links.get(link.node):
            earlier.end("the node has connected anew")
        self.links[link.node] = link
        hops = self._place.hop_to_item
        link.outbox.items = {item: None for item in self._cache.latest if hops[item] != link.node}
        if link.node == self._place.parent:
            link.outbox.nodes = self.statuses()
        link.post()

    def detach(self, link: Link) -> None:
        """Forget a link that has ended."""
        if self.links.get(link.node) is link:
            del self.links[link.node]
            if self._reported.pop(link.node, None):
                self._report()

    def toward(self, item: int) -> Link | None:
        """The link on the way to the item's node, if it is up."""
        return self.links.get(self._place.hop_to_item[item])

    def spread_demand(self, epoch: int, reads: Reads, came_by: Link | None = None) -> None:
        """Send each item's reads towards its node, and the total to all."""
        if not reads.total:
            return
        shares = {
            node: Reads(Counter(), reads.total)
            for node, link in self.links.items()
            if link is not came_by
        }
        for item, count in reads.by_item.items():
            if share := shares.get(self._place.hop_to_item[item]):
                share.by_item[item] = count
        for node, share in shares.items():
            self.links[node].outbox.add_demand(epoch, share)
            self.links[node].post()

    def take_report(self, child: int, nodes: list[NodeStatus]) -> None:
        """Note what a child says of itself and the nodes below it."""
        tree = self._place.fleet.tree
        self._reported[child] = [
            status
            for status in nodes
            if status.name in tree.number and child in tree.lineage[tree.number[status.name]]
        ]
        self._report()

    def statuses(self) -> list[NodeStatus]:
        """This node's, then those of the connected nodes below it in the fleet's order."""
        below = {status.name: status for nodes in self._reported.values() for status in nodes}
        return [self._policies.status, *(below[n] for n in self._place.below if n in below)]

    def _report(self) -> None:
        if self._place.parent is not None and (link := self.links.get(self._place.parent)):
            link.outbox.nodes = self.statuses()
            link.post()

    def _spread_samples(self, item: int) -> None:
        for node, link in self.links.items():
            if node != self._place.hop_to_item[item]:
                link.outbox.items[item] = None
                link.post()
