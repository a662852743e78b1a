"""What waits to be sent to the other end of a link."""

from collections.abc import Iterator, Mapping

from edge_agent.daemon.counts import Reads
from edge_agent.daemon.place import Place, SourceKey
from edge_agent.daemon.samples import Sample
from edge_agent.daemon.wire import Found, Shift, encoded, key_field
from edge_agent.v1 import uplink_pb2
from edge_agent.v1.operator_pb2 import NodeStatus

_FRAME_BYTES = 2**20
_DEMAND_EPOCHS = 3

Version = tuple[int, int]
"""A sample's run and serial."""


class Outbox:
    """It coalesces, so its size is bounded by the fleet's however slow the other end is."""

    def __init__(self) -> None:
        self.samples: dict[int, list[Sample]] = {}
        self.fetch_requests: list[uplink_pb2.FetchRequest] = []
        self.fetch_replies: dict[int, tuple[SourceKey, Found]] = {}
        self.nodes: dict[str, NodeStatus] = {}
        self.wanted: list[uplink_pb2.WantedPolicy] = []
        self.file_requests: list[uplink_pb2.FileRequest] = []
        self.file_part: uplink_pb2.FilePart | None = None
        self.errands: dict[int, uplink_pb2.Errand] = {}
        self.errand_replies: list[uplink_pb2.ErrandReply] = []
        self.holdings: dict[int, Version | None] = {}
        """What this side now holds of each item: None for nothing."""
        self.wants_everything: bool | None = None
        """Set when `holdings` is the whole list."""
        self._demand: dict[int, Reads] = {}

    def __bool__(self) -> bool:
        news = (self.samples, self._demand, self.nodes, self.holdings)
        rollout = (
            self.wanted,
            self.file_requests,
            self.file_part,
            self.errands,
            self.errand_replies,
        )
        return any((*news, *rollout, self.fetch_requests, self.fetch_replies, self._is_whole))

    @property
    def _is_whole(self) -> bool:
        return self.wants_everything is not None

    def renumber(self, items: Mapping[int, int]) -> None:
        """Give the items their numbers in a reloaded fleet, and forget those that have left."""
        self.samples = {items[was]: sent for was, sent in self.samples.items() if was in items}
        self.holdings = {items[was]: held for was, held in self.holdings.items() if was in items}
        for reads in self._demand.values():
            reads.renumber(items)

    def add_demand(self, epoch: int, total: int, by_item: Mapping[int, int] | None) -> None:
        """Add to an epoch's counts. Overdue epochs are summed, as the receiver would sum them."""
        if (reads := self._demand.get(epoch)) is None:
            reads = self._demand[epoch] = Reads()
        reads.total += total
        if by_item:
            reads.by_item.update(by_item)
        if len(self._demand) > _DEMAND_EPOCHS:
            oldest = self._demand.pop(min(self._demand))
            self._demand[min(self._demand)].add(oldest)

    def frames(self, place: Place, shift: Shift, *, by_digest: bool) -> Iterator[uplink_pb2.Frame]:
        """It all, in the other end's time."""
        frame, size = uplink_pb2.Frame(), 0
        for part in self._payloads(place, shift, by_digest):
            if size > _FRAME_BYTES:
                yield frame
                frame, size = uplink_pb2.Frame(), 0
            size += part.ByteSize()
            if isinstance(part, uplink_pb2.Sample):
                frame.samples.append(part)
            else:
                frame.fetch_replies.append(part)
        for epoch, reads in self._demand.items():
            demand = frame.demand.add(epoch=epoch + shift.epochs, total=reads.total)
            for item, count in reads.by_item.items():
                if by_digest:
                    demand.source_reads[place.digests.of_item[item]] = count
                else:
                    demand.reads[place.item_name(item)] = count
        frame.fetch_requests.extend(self.fetch_requests)
        frame.nodes.extend(self.nodes.values())
        frame.wanted.extend(self.wanted)
        frame.file_requests.extend(self.file_requests)
        frame.errands.extend(self.errands.values())
        frame.errand_replies.extend(self.errand_replies)
        if self.file_part:
            frame.file_part.CopyFrom(self.file_part)
        self._add_holdings(frame, place, by_digest)
        yield frame

    def _add_holdings(self, frame: uplink_pb2.Frame, place: Place, by_digest: bool) -> None:
        if self._is_whole:
            frame.holdings.whole, frame.holdings.everything = True, bool(self.wants_everything)
        for item, version in self.holdings.items():
            key = place.key_of(item, by_digest=by_digest)
            if version:
                frame.holdings.held.add(**key_field(key), run=version[0], serial=version[1])
            elif isinstance(key, str):
                frame.holdings.dropped.append(key)
            else:
                frame.holdings.dropped_sources.append(key)

    def _payloads(
        self, place: Place, shift: Shift, by_digest: bool
    ) -> Iterator[uplink_pb2.Sample | uplink_pb2.FetchReply]:
        for item, samples in self.samples.items():
            yield from encoded(place.key_of(item, by_digest=by_digest), samples, shift)
        for request_id, (key, found) in self.fetch_replies.items():
            yield uplink_pb2.FetchReply(
                id=request_id,
                samples=encoded(key, found.samples, shift),
                answered_by=found.answered_by,
                from_sensor=found.from_sensor,
            )
