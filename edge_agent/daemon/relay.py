"""What a node does with its neighbours' frames."""

import asyncio
import logging
from contextlib import suppress
from math import inf, isfinite

from edge_agent.daemon.cache import Cache, Sample
from edge_agent.daemon.clock import Clock
from edge_agent.daemon.counts import Counts, Reads
from edge_agent.daemon.link import Link, Stream
from edge_agent.daemon.peers import Peers
from edge_agent.daemon.place import Place
from edge_agent.daemon.supply import Supply
from edge_agent.sources.driver import Reply, SourceError
from edge_agent.v1 import uplink_pb2

_YEAR_10000_MS = 253_402_300_800_000
_log = logging.getLogger(__name__)


class Relay:
    """What names a sensor that this node's fleet file lacks, or has elsewhere, is passed over."""

    def __init__(
        self, place: Place, clock: Clock, cache: Cache, counts: Counts, peers: Peers, supply: Supply
    ) -> None:
        self._place, self._clock, self._cache = place, clock, cache
        self._counts, self._peers, self._supply = counts, peers, supply
        self._answers: set[asyncio.Task[None]] = set()

    def follow(self, place: Place, cache: Cache, supply: Supply) -> None:
        """Go on in a reloaded fleet."""
        self._place, self._cache, self._supply = place, cache, supply

    async def carry(self, stream: Stream, greeting: uplink_pb2.Frame) -> str:
        """Run a link whose hellos have been exchanged, and give the reason that it ended."""
        link = Link(self._place, self._clock, self._cache, stream, greeting)
        _log.info("linked with %r", link.name)
        self._peers.attach(link)
        try:
            return await link.run(self._apply)
        finally:
            self._peers.detach(link)

    def _apply(self, link: Link, frame: uplink_pb2.Frame) -> None:
        for sample in frame.samples:
            self._take_sample(link, sample)
        for demand in frame.demand if self._place.fleet.spec.share_demand else ():
            self._take_demand(link, demand)
        for request in frame.fetch_requests:
            answer = asyncio.create_task(self._answer(link, request))
            self._answers.add(answer)
            answer.add_done_callback(self._answers.discard)
        if frame.nodes and link.node != self._place.parent:
            self._peers.take_report(link.node, list(frame.nodes))

    def _take_sample(self, link: Link, sent: uplink_pb2.Sample) -> None:
        item, taken_at = self._place.item_named(sent.sensor), sent.taken_at_seconds
        if item is None or self._place.hop_to_item[item] != link.node:
            return
        if not (isfinite(taken_at) and 0 <= sent.sampled_at_ms < _YEAR_10000_MS):
            return
        if not self._clock.is_fleet_wide:
            taken_at = min(taken_at, self._clock.now())
        valid_seconds = sent.valid_seconds if sent.HasField("valid_seconds") else inf
        reply = Reply(sent.payload, sent.content_type, sent.arrival_age_seconds, valid_seconds)
        with suppress(SourceError):
            self._cache.put(
                item, Sample(reply, taken_at, sent.epoch, sent.sampled_at_ms, sent.run, sent.serial)
            )

    def _take_demand(self, link: Link, demand: uplink_pb2.Demand) -> None:
        reads = Reads(total=demand.total)
        for sensor, count in demand.reads.items():
            if (item := self._place.item_named(sensor)) is not None:
                reads.by_item[item] += count
        self._counts.count_shared(demand.epoch, reads)
        self._peers.spread_demand(demand.epoch, reads, came_by=link)

    async def _answer(self, link: Link, request: uplink_pb2.FetchRequest) -> None:
        item, outcome = self._place.item_named(request.sensor), uplink_pb2.FETCH_OUTCOME_FAILED
        # Where fleet files disagree, each of two nodes could take the sensor for the other's.
        if item is not None and self._place.hop_to_item[item] != link.node:
            outcome = await self._supply.obtain(item, request.max_age_seconds)
        # The neighbour passed the sample over if it came before its fleet file had the sensor.
        item = self._place.item_named(request.sensor)
        if item is not None and outcome == uplink_pb2.FETCH_OUTCOME_HELD:
            link.outbox.items[item] = None
        link.outbox.fetch_replies[request.id] = uplink_pb2.FetchReply(
            id=request.id, outcome=outcome
        )
        link.post(urgent=True)
