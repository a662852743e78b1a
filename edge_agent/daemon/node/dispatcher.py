"""What a node does with the frames of its parent and children."""

import asyncio
import logging
from collections.abc import Callable

from edge_agent.daemon.cache.cache import Cache
from edge_agent.daemon.cache.samples import Sample
from edge_agent.daemon.cluster.codec import Found, decoded, key_in
from edge_agent.daemon.cluster.link import Link, Stream
from edge_agent.daemon.cluster.remote_calls import Errands
from edge_agent.daemon.cluster.replication import Peers
from edge_agent.daemon.demand import Counts, Reads
from edge_agent.daemon.fetch.singleflight import FAILED
from edge_agent.daemon.reads.loader import Supply
from edge_agent.daemon.rollout.distributor import Courier
from edge_agent.daemon.runtime.clock import Clock
from edge_agent.daemon.topology import Place, SourceKey
from edge_agent.protocols.driver import SourceError
from edge_agent.v1 import uplink_pb2
from edge_agent.v1.reader_pb2 import TIER_SENSOR

_log = logging.getLogger(__name__)


class Relay:
    """Word of a source that this node's fleet file lacks, or has elsewhere, is passed over."""

    def __init__(
        self,
        place: Place,
        clock: Clock,
        cache: Cache,
        counts: Counts,
        peers: Peers,
        supply: Supply,
        courier: Courier,
        errands: Errands,
    ) -> None:
        self._place, self._clock, self._cache = place, clock, cache
        self._counts, self._peers, self._supply = counts, peers, supply
        self._courier, self._errands = courier, errands
        self.on_request: list[Callable[[int], None]] = []
        """Called with an item that another node asks for."""
        self._answers: set[asyncio.Task[None]] = set()

    def follow(self, place: Place, cache: Cache, supply: Supply) -> None:
        """Go on in a reloaded fleet."""
        self._place, self._cache, self._supply = place, cache, supply

    async def carry(self, stream: Stream, greeting: uplink_pb2.Frame) -> str:
        """Run a link whose hellos have been exchanged, and give the reason that it ended."""
        link = Link(self._place, self._clock, stream, greeting)
        _log.info("linked with %r", link.name)
        self._peers.attach(link)
        self._courier.attach(link)
        try:
            return await link.run(self._apply)
        finally:
            self._peers.detach(link)
            self._courier.detach(link)
            self._errands.detach(link)

    def _apply(self, link: Link, frame: uplink_pb2.Frame) -> None:
        for sample in frame.samples:
            self._take_pushed(link, key_in(sample), decoded([sample], self._clock))
        for demand in frame.demand if self._place.fleet.spec.share_demand else ():
            self._take_demand(link, demand)
        for request in frame.fetch_requests:
            answer = asyncio.create_task(self._answer(link, request))
            self._answers.add(answer)
            answer.add_done_callback(self._answers.discard)
        for reply in frame.fetch_replies:
            self._take_reply(link, reply)
        if frame.HasField("holdings"):
            self._peers.take_holdings(link, frame.holdings)
        self._courier.apply(link, frame)
        self._errands.apply(link, frame)

    def _take_pushed(self, link: Link, key: SourceKey, samples: list[Sample]) -> None:
        place = self._place
        item = place.item_keyed(key)
        # Under the name of a later sensor, it comes from a file that groups the sensors otherwise.
        if item is None or (isinstance(key, str) and key != place.item_name(item)):
            link.note_unknown_source()
        elif samples and place.hop_to_item[item] == link.node:
            for sample in samples:
                try:
                    self._cache.put(item, sample)
                except SourceError:
                    self._peers.passed_over.add(item)
            self._supply.note_received(item)

    def _take_reply(self, link: Link, reply: uplink_pb2.FetchReply) -> None:
        samples = decoded(reply.samples, self._clock)
        found = Found(samples, reply.answered_by, reply.from_sensor) if samples else None
        if not link.settle(reply.id, found) and samples:
            self._take_pushed(link, key_in(reply.samples[0]), samples)

    def _take_demand(self, link: Link, demand: uplink_pb2.Demand) -> None:
        reads = Reads(total=demand.total)
        for key, count in (demand.source_reads or demand.reads).items():
            if (item := self._place.item_keyed(key)) is not None:
                reads.by_item[item] += count
        self._counts.count_shared(demand.epoch, reads)
        self._peers.spread_demand(demand.epoch, reads, came_by=link)

    async def _answer(self, link: Link, request: uplink_pb2.FetchRequest) -> None:
        place, wants = self._place, link.wants
        item = place.item_keyed(asked := key_in(request))
        # Where fleet files disagree, each of two nodes could take the sensor for the other's.
        if item is None or place.hop_to_item[item] == link.node:
            key, outcome = asked, FAILED
        else:
            self._cache.note_read(item)
            for tell in self.on_request:
                tell(item)
            key = place.key_of(item)
            wants.asking[key] += 1
            outcome = await self._supply.obtain(item, request.max_age_seconds, for_reader=False)
            wants.asking[key] -= 1
            if not wants.asking[key]:
                del wants.asking[key]
        samples = outcome.copy.samples if outcome.copy else []
        found = Found(samples, outcome.answered_by, outcome.tier == TIER_SENSOR)
        link.outbox.add_reply(request.id, asked, found)
        withheld, item = wants.withheld.pop(key, None), self._place.item_keyed(key)
        if withheld and item is not None and not (found.from_sensor and withheld == samples):
            self._peers.push(link, item, withheld)
        link.post(urgent=True)
