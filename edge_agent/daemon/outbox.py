"""What waits to be sent to one neighbour."""

from collections.abc import Iterator, Mapping

from edge_agent.daemon.cache import Cache
from edge_agent.daemon.counts import Reads
from edge_agent.daemon.place import Place
from edge_agent.v1 import uplink_pb2
from edge_agent.v1.operator_pb2 import NodeStatus

_FRAME_BYTES = 2**20
_SAMPLE_OVERHEAD_BYTES = 100
_DEMAND_EPOCHS = 3


class Outbox:
    """It coalesces, so its size is bounded by the fleet's however slow the neighbour is."""

    def __init__(self) -> None:
        self.items: dict[int, None] = {}
        """Those whose samples to send: whichever are held when their turn comes."""
        self.fetch_requests: dict[str, uplink_pb2.FetchRequest] = {}
        self.fetch_replies: dict[int, uplink_pb2.FetchReply] = {}
        self.nodes: list[NodeStatus] = []
        self._demand: dict[int, Reads] = {}

    def __bool__(self) -> bool:
        return any((self.items, self._demand, self.fetch_requests, self.fetch_replies, self.nodes))

    def renumber(self, items: Mapping[int, int]) -> None:
        """Give the items their numbers in a reloaded fleet, and forget those that have left."""
        self.items = {items[was]: None for was in self.items if was in items}
        for reads in self._demand.values():
            reads.renumber(items)

    def add_demand(self, epoch: int, reads: Reads) -> None:
        """Add to an epoch's counts. Overdue epochs are summed, as the receiver would sum them."""
        self._demand.setdefault(epoch, Reads()).add(reads)
        if len(self._demand) > _DEMAND_EPOCHS:
            oldest = self._demand.pop(min(self._demand))
            self._demand[min(self._demand)].add(oldest)

    def frames(
        self, place: Place, cache: Cache, offset_seconds: float, offset_epochs: int
    ) -> Iterator[uplink_pb2.Frame]:
        """It all, in the neighbour's time. Replies come last, after the samples they speak of."""
        frame, size = uplink_pb2.Frame(), 0
        for item in self.items:
            for sample in cache.samples_of(item):
                if not sample.age_is_known:
                    continue  # the neighbour would take its least age for its age
                if size > _FRAME_BYTES:
                    yield frame
                    frame, size = uplink_pb2.Frame(), 0
                size += len(sample.reply.payload) + _SAMPLE_OVERHEAD_BYTES
                frame.samples.add(
                    sensor=place.item_name(item),
                    payload=sample.reply.payload,
                    content_type=sample.reply.content_type,
                    taken_at_seconds=sample.taken_at + offset_seconds,
                    epoch=sample.epoch + offset_epochs,
                    sampled_at_ms=sample.sampled_at_ms,
                    run=sample.run,
                    serial=sample.serial,
                    arrival_age_seconds=sample.reply.age_seconds,
                    valid_seconds=sample.reply.valid_seconds,
                )
        for epoch, reads in self._demand.items():
            named = {place.item_name(item): count for item, count in reads.by_item.items()}
            frame.demand.add(epoch=epoch + offset_epochs, reads=named, total=reads.total)
        frame.fetch_requests.extend(self.fetch_requests.values())
        frame.fetch_replies.extend(self.fetch_replies.values())
        frame.nodes.extend(self.nodes)
        yield frame
