import asyncio
from collections import deque
from contextlib import suppress

import pytest

from edge_agent.daemon.cluster.codec import NO_SHIFT, RemoteAnswer
from edge_agent.daemon.cluster.flow import FlowControl
from edge_agent.daemon.cluster.multiplexing import Demultiplexer
from edge_agent.daemon.cluster.outbox import Encoding, Outbox
from edge_agent.daemon.cluster.window import Window
from edge_agent.daemon.runtime.clock import SystemClock
from edge_agent.daemon.samples import Sample
from edge_agent.daemon.topology import Topology
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.loading import read_fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.protocols.driver import Reply
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_UNAVAILABLE
from edge_agent.v1.uplink_pb2 import Frame, FramePart
from tests.daemons import until

LARGE = b"x" * 2**20
SENSORS = [{"name": f"s{n}", "source": f"http://localhost/{n}"} for n in range(100)]
ENCODING = Encoding(Topology(Fleet(FleetSpec(sensor=SENSORS)), 0), NO_SHIFT, by_digest=False)


class SlowRelay:
    """A TCP relay that buffers whatever it is sent, and passes it on at `bytes_a_second`."""

    def __init__(self, address):
        self.bytes_a_second, self.carried_bytes, self.connections = 16_000, 0, 0
        self._address = address

    async def serve(self, reader, writer):
        self.connections += 1
        far_reader, far_writer = await asyncio.open_connection(*self._address)
        await asyncio.gather(self._pump(reader, far_writer), self._pump(far_reader, writer))

    async def _pump(self, reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(self.bytes_a_second // 20):
                await asyncio.sleep(len(data) / self.bytes_a_second)
                writer.write(data)
                self.carried_bytes += len(data)
        writer.close()


@pytest.fixture
async def slow_pair(fleet, start, sensor):
    """Starts a root, and a leaf that has the sensors and dials it through a `SlowRelay`."""
    servers = []

    async def start_both(sensors, clock=None, **root_keys):
        sensors = {name: {"node": "leaf", **keys} for name, keys in sensors.items()}
        tree, node_keys = {"root": None, "leaf": "root"}, {"delay_seconds": 15}
        path = fleet(sensors, tree, node_keys={"root": root_keys, "leaf": node_keys})
        relay = SlowRelay(address := read_fleet(path).grpc_address(0))
        servers.append(server := await asyncio.start_server(relay.serve, "127.0.0.1", 0))
        root = await start(path, "root", clock=clock or SystemClock())
        port = server.sockets[0].getsockname()[1]
        path.write_text(path.read_text().replace(f'":{address.port}"', f'":{port}"'))
        leaf = await start(path, "leaf", clock=SystemClock())
        await until(lambda: root.node.peers.links and leaf.node.peers.links)
        return root, leaf, relay

    yield start_both
    for server in servers:
        server.close()


@pytest.mark.parametrize(("count", "size_bytes"), [(1, 2**20), (50, 20_000), (500, 2_000)])
async def test_a_small_read_overtakes_a_minute_of_samples(slow_pair, sensor, count, size_bytes):
    names = [f"s{n}" for n in range(count)]
    for name in names:
        sensor.set(name, LARGE[:size_bytes])
    root, leaf, relay = await slow_pair({n: {"timeout_seconds": 60} for n in [*names, "small"]})
    await leaf.read_many(*names)
    await until(lambda: relay.carried_bytes > 10_000)
    assert (await root.read("small")).status == STATUS_FRESH
    assert len(root.node.cache.latest) <= count / 2 + 1
    relay.bytes_a_second = 10**8
    await until(lambda: len(root.node.cache.latest) == count + 1)
    assert len((await root.read(names[-1])).value_json) == size_bytes + 2
    assert relay.connections == 1


async def test_a_reply_that_outlasts_its_readers_is_sent_once_and_kept(slow_pair, sensor):
    sensor.set("large", LARGE)
    root, leaf, relay = await slow_pair({"large": {"timeout_seconds": 0.5}}, capacity=1)
    while not leaf.node.cache.latest:
        await leaf.read("large")
    for _ in range(4):
        assert (await root.read("large")).status == STATUS_UNAVAILABLE
    relay.bytes_a_second = 10**8
    await until(lambda: root.node.cache.latest)
    assert not leaf.node.peers.link_named("root").flow.waiting_lanes(0)
    assert relay.carried_bytes < 1.5 * len(LARGE)


class SkippingClock(SystemClock):
    skipped_seconds = 0

    def now(self):
        return super().now() + self.skipped_seconds


async def test_a_reader_who_joins_a_long_transfer_is_not_given_its_sample_as_new(slow_pair, sensor):
    sensor.set("large", LARGE)
    clock = SkippingClock()
    root, _, relay = await slow_pair({"large": {"timeout_seconds": 60}}, clock)
    first = asyncio.create_task(root.read("large", max_age=0))
    await until(lambda: relay.carried_bytes > 5_000)
    clock.skipped_seconds = 100
    sensor.set("large", 2)
    late = asyncio.ensure_future(root.node.reader.read(["large"], max_age_seconds=0))
    await until(lambda: relay.carried_bytes > 10_000)
    relay.bytes_a_second = 10**8
    assert (await first).status == STATUS_FRESH
    assert (await late)[0].entry.value.json == "2"


def run_window(window, bytes_a_second, round_trip_seconds, now, total_bytes):
    """Keep a link busy. Gives when the last frame is acknowledged, and the longest queue."""
    free_at, acks, longest_seconds, number = now, deque(), 0, round(now * 10**6)
    while total_bytes > 0 or acks:
        if total_bytes > 0 and (size_bytes := window.free_bytes(now)):
            number, total_bytes = number + 1, total_bytes - size_bytes
            free_at = max(free_at, now) + size_bytes / bytes_a_second
            longest_seconds = max(longest_seconds, free_at - now)
            if window.note_sent(number, size_bytes, now):
                acks.append((free_at + round_trip_seconds, number))
        else:
            now, acknowledged = acks.popleft()
            window.acknowledge(acknowledged, now)
    return now, longest_seconds


@pytest.mark.parametrize("bytes_a_second", [4_000, 16_000, 10**6])
@pytest.mark.parametrize("round_trip_seconds", [0.001, 0.1, 0.6])
def test_the_window_fills_a_link_but_not_its_buffers(bytes_a_second, round_trip_seconds):
    link = bytes_a_second, round_trip_seconds
    ended, queue_seconds = run_window(Window(), *link, 0, 60 * bytes_a_second)
    assert ended < 70
    assert queue_seconds < 1 + 8192 / bytes_a_second


def test_a_link_that_was_fast_before_a_pause_is_not_flooded_after_it():
    window = Window()
    assert run_window(window, 10**8, 0.001, 0, 10**8)[0] < 1.1
    assert run_window(window, 16_000, 0.001, 10, 10**6)[1] < 1.5


def samples(size_bytes, serial=0):
    return [Sample(Reply(LARGE[:size_bytes]), 0, 0, 0, run=1, serial=serial)]


def test_every_size_arrives_though_all_are_replaced_and_asked_for_faster_than_they_are_sent():
    outbox, arriving, arrived = Outbox(), Demultiplexer(), set()
    flow, sizes = (
        FlowControl(outbox, is_paced=True, reads_parts=True),
        [10, 5_000, 50_000, 200_000] * 2,
    )
    for number in range(1, 3000):
        for item, size_bytes in enumerate(sizes):
            outbox.add_push(item, samples(size_bytes, number))
            outbox.add_reply(number, f"s{item}", RemoteAnswer(samples(size_bytes, number), "leaf"))
        (frame,) = flow.frames(number, ENCODING, now=number)
        assert frame.ByteSize() < 4096
        flow.take_acks(Frame(frames_received=number), now=number + 1)
        for whole in [frame, *arriving.completed(frame.parts)]:
            arrived |= {("push", sample.sensor) for sample in whole.samples}
            arrived |= {("reply", reply.samples[0].sensor) for reply in whole.fetch_replies}
    assert len(arrived) == 2 * len(sizes)


def test_a_node_that_reads_no_parts_is_paced_by_its_replies():
    outbox = Outbox()
    flow = FlowControl(outbox, is_paced=True, reads_parts=False)
    for item in range(100):
        outbox.add_push(item, samples(15_000))
    sent = []
    for now in range(100):
        before = len(sent)
        while frames := flow.frames(len(sent) + 1, ENCODING, now):
            sent += frames
        assert len(sent) - before <= 4
        reply = Frame(fetch_replies=[{"id": sent[-1].fetch_requests[0].id}])
        flow.take_acks(reply, now + (0.001 if now == 0 else 1))
    assert [(len(frame.samples), len(frame.parts)) for frame in sent] == [(1, 0)] * 100


@pytest.mark.parametrize(("ended_at", "sent_next"), [(1, ["s0", "s1"]), (10, ["s0"])])
def test_a_sample_that_has_cost_such_a_node_its_link_waits_for_a_while(ended_at, sent_next):
    def sent(flow, now):
        return [s.sensor for frame in flow.frames(1, ENCODING, now) for s in frame.samples]

    flows = []
    for outbox in (Outbox(), Outbox()):
        outbox.add_push(0, samples(10))
        outbox.add_push(1, samples(400_000))
        flows.append(FlowControl(outbox, is_paced=True, reads_parts=False))
    first, second = flows
    assert sent(first, 0) == ["s0", "s1"]
    second.held_back = first.to_hold_back(ended_at)
    assert sent(second, ended_at) == sent_next
    assert sent_next + sent(second, ended_at + 300) == ["s0", "s1"]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [([FramePart(lane=6)], "no lane 6"), ([FramePart(data=LARGE)] * 65, "exceed")],
)
def test_parts_cannot_take_unbounded_memory(parts, cause):
    with pytest.raises(ValueError, match=cause):
        list(Demultiplexer().completed(parts))
