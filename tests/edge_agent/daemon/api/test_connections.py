"""Slow and idle peers, on both ports."""

import asyncio
import json
import socket
import ssl
from contextlib import ExitStack, suppress

import grpc
import psutil
import pytest

from edge_agent.daemon.api.servers import listening
from edge_agent.daemon.reads.answers import Answer
from edge_agent.limits import ConnectionLimits
from edge_agent.v1 import operator_pb2, operator_pb2_grpc, reader_pb2
from tests.daemons import PATIENCE_SECONDS, Daemon, LocalNode, until, write_fleet
from tests.tls import DIRECT, Certs, TlsNode

VALUE_BYTES = 500_000
LARGE = ["large"] * 8
LARGE_PATH = "/v1/readings?" + "&".join(f"sensor={name}" for name in LARGE)
ROOM_FOR_ONE = 7_000_000
READER = "/edge_agent.v1.ReaderService/"
NEVER = 10 * PATIENCE_SECONDS
# Each test shortens the time-out that it is about, so no other can be what ends a connection.
PATIENT = ConnectionLimits(
    request_seconds=NEVER, idle_seconds=NEVER, stall_seconds=NEVER, room_seconds=0.01
)
SMALL_WINDOW = [*DIRECT, ("grpc.http2.bdp_probe", 0), ("grpc.max_receive_message_length", -1)]


class LimitedNode(LocalNode):
    async def start(self, limits, keyring=None):
        await self._stack.enter_async_context(listening(self.node, None, keyring, limits))
        self.channel = await self.new_channel()
        return self

    async def new_channel(self):
        channel = grpc.aio.insecure_channel(self.grpc, SMALL_WINDOW)
        return await self._stack.enter_async_context(channel)

    async def connect(self, sent=b"", to=None):
        """A plain socket that takes little unless it is read."""
        peer = self._stack.enter_context(socket.socket())
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        peer.setblocking(False)
        loop = asyncio.get_running_loop()
        await loop.sock_connect(peer, address_of(to or self.http))
        await loop.sock_sendall(peer, sent)
        return peer

    async def unread_call(self, method, request):
        """A call on a channel of its own, whose replies wait until they are asked for."""
        channel = await self.new_channel()
        return channel.unary_stream(method)(request.SerializeToString())

    def dropped(self, cause):
        return self.metric("dropped_connections_total", cause=cause)

    def unsent(self):
        return self.metric("unsent_reply_bytes")


@pytest.fixture
async def limited(fleet, sensor):
    started = []

    async def start_one(path=None, name="gateway", keyring=None, **limits):
        node = LimitedNode(path or fleet({"large": {}, "small": {}}), name)
        started.append(await node.start(PATIENT._replace(**limits), keyring))
        return node

    sensor.set("large", b"a" * VALUE_BYTES)
    yield start_one
    for node in reversed(started):
        await node.stop()


def address_of(text):
    return "127.0.0.1", int(text.rpartition(":")[2])


def get(path):
    return f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()


async def receive(peer, size=2**16):
    async with asyncio.timeout(PATIENCE_SECONDS):
        return await asyncio.get_running_loop().sock_recv(peer, size)


async def closing(peer):
    with suppress(ConnectionError):
        while await receive(peer):
            pass


async def is_served(peer):
    peer.send(get("/healthz"))
    reply = b""
    while not reply.endswith(b"ok\n") and (more := await receive(peer)):
        reply += more
    return reply.endswith(b"ok\n")


@pytest.mark.parametrize("sent", [b"", b"GET /heal", b"GET / HTTP/1.1\r\nA: "])
async def test_a_connection_without_a_whole_request_is_closed(limited, sent):
    node = await limited(request_seconds=0.2)
    await closing(await node.connect(sent))
    assert node.metric("http_connections") == 0
    assert node.dropped("no_request") == 1


async def test_a_request_that_trickles_is_closed(limited):
    node = await limited(request_seconds=0.2)
    peer = await node.connect(b"GET /")

    def send_a_byte():
        with suppress(ConnectionError):
            peer.send(b"a")
        return node.dropped("no_request")

    await until(send_a_byte)


async def test_an_unfinished_handshake_is_closed_and_makes_way(limited, fleet):
    certs = Certs(fleet({"small": {}}))
    keyring = TlsNode(certs).keyring
    node = await limited(certs.fleet_path, keyring=keyring, connections=2)
    first, _ = [await node.connect(b"\x16\x03\x01") for _ in range(2)]
    trust = ssl.create_default_context(cafile=certs.of("reader") / "ca.pem")
    reader, writer = await asyncio.open_connection(*address_of(node.http), ssl=trust)
    writer.write(get("/healthz"))
    assert b"200" in await reader.readline()
    writer.transport.abort()
    await closing(first)
    await node.stop()

    node = await limited(certs.fleet_path, keyring=keyring, request_seconds=0.2)
    for port in (node.http, node.grpc):
        await closing(await node.connect(b"\x16\x03\x01", port))


async def test_idle_keep_alive_ends_but_a_read_that_waits_for_its_sensor_does_not(
    limited, fleet, sensor
):
    path = fleet({"hung": {"timeout_seconds": NEVER}})
    node = await limited(path, request_seconds=1, idle_seconds=0.2)
    sensor.hold("hung")
    waiting = await node.connect(get("/v1/readings?sensor=hung"))
    await closing(await node.connect(get("/healthz")))
    await closing(await node.connect())
    assert (node.dropped("idle"), node.dropped("no_request")) == (1, 1)
    sensor.release("hung")
    assert b"fresh" in await receive(waiting)


async def test_at_the_cap_the_longest_idle_makes_way(limited):
    node = await limited(connections=3)
    peers = [await node.connect() for _ in range(3)]
    for peer in (peers[1], peers[0], peers[2]):
        assert await is_served(peer)
    assert await is_served(await node.connect())
    await closing(peers[1])
    assert await is_served(peers[0])
    assert await is_served(peers[2])


async def test_at_the_cap_a_stalled_reader_makes_way(limited):
    node = await limited(connections=2)
    for _ in range(2):
        await receive(await node.connect(get(LARGE_PATH)), 1)
    assert await is_served(await node.connect())
    assert node.dropped("full") == 1


async def test_unfinished_requests_hold_a_bounded_number_of_bytes(limited):
    node = await limited(request_bytes=250_000)
    peers = [await node.connect(b"GET /" + b"a" * 100_000) for _ in range(3)]
    await until(lambda: node.dropped("full") == 1)
    await closing(peers[0])
    assert await is_served(await node.connect())


async def test_large_replies_are_shed_on_both_ports_while_small_ones_go_on(limited):
    node = await limited(unsent_reply_bytes=ROOM_FOR_ONE, yield_seconds=NEVER)
    stalled = await node.connect(get(LARGE_PATH))
    await until(node.unsent)
    status, headers, body = await node.fetch(LARGE_PATH)
    assert (status, headers["Retry-After"]) == (503, "1")
    assert "overloaded" in json.loads(body)["error"]
    with pytest.raises(grpc.RpcError, match="overloaded") as refusal:
        await node.read_many(*LARGE)
    assert refusal.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert node.metric("shed_calls_total") == 2
    for path in ("/healthz", "/metrics", "/", "/v1/sensors", "/v1/raw/large"):
        assert (await node.fetch(path))[0] == 200
    assert (await node.read("small")).status == reader_pb2.STATUS_FRESH
    stalled.close()
    await until(lambda: not node.unsent())
    assert len(await node.read_many(*LARGE)) == len(LARGE)


async def test_readers_that_take_their_replies_wait_their_turn(limited):
    node = await limited(unsent_reply_bytes=ROOM_FOR_ONE, room_seconds=NEVER)
    over_http = asyncio.gather(*(node.fetch(LARGE_PATH) for _ in range(3)))
    over_grpc = asyncio.gather(*(node.read_many(*LARGE) for _ in range(3)))
    for _, _, body in await over_http:
        values = [reading["value"] for reading in json.loads(body)["readings"]]
        assert values == ["a" * VALUE_BYTES] * len(LARGE)
    assert [len(readings) for readings in await over_grpc] == [len(LARGE)] * 3


@pytest.fixture
def long_names(tmp_path, sensor):
    """A fleet whose listing is some megabytes."""
    names = ["large", *(f"{number}{'x' * 4000}" for number in range(500))]
    tables = [{"name": name, "source": sensor.url(name[:5])} for name in names]
    return write_fleet(tmp_path / "long.toml", tables)


@pytest.mark.parametrize("path", [LARGE_PATH, "/v1/raw/large", "/v1/sensors"])
async def test_a_stalled_http_reader_is_closed(limited, long_names, path):
    node = await limited(long_names, stall_seconds=0.3, yield_seconds=0.3)
    peer = await node.connect(get(path))
    await until(lambda: node.dropped("stalled"))
    assert node.unsent() == 0
    await closing(peer)


async def test_small_replies_that_pile_up_unread_end_the_connection(limited):
    node = await limited(request_seconds=1, stall_seconds=0.3)
    await node.connect(get("/metrics") * 100)
    await until(lambda: node.dropped("stalled"))


async def test_a_slow_reader_outlasts_a_stalled_one_and_gets_all(limited):
    node = await limited(request_seconds=1, idle_seconds=1, stall_seconds=1, yield_seconds=1)
    slow = await node.connect(get(LARGE_PATH))
    reply = bytearray(await receive(slow))
    for stalled in (1, 2):
        await node.connect(get(LARGE_PATH))
        while node.dropped("stalled") < stalled:
            reply += await receive(slow, 1000)
            await asyncio.sleep(0.01)
    while not reply.endswith(b"]}"):
        reply += (more := await receive(slow))
        assert more
    assert len(json.loads(reply.partition(b"\r\n\r\n")[2])["readings"]) == len(LARGE)


@pytest.mark.parametrize(
    ("method", "sent"),
    [
        ("GetReadings", reader_pb2.GetReadingsRequest(sensors=LARGE)),
        ("GetReading", reader_pb2.GetReadingRequest(sensor="large")),
        ("ListSensors", reader_pb2.ListSensorsRequest()),
    ],
)
async def test_a_stalled_grpc_reader_is_closed(limited, long_names, method, sent, caplog):
    node = await limited(long_names, stall_seconds=0.3, yield_seconds=0.3)
    call, _ = [node.channel.unary_stream(READER + method)(sent.SerializeToString()) for _ in "ab"]
    await until(lambda: node.dropped("stalled") and not node.unsent())
    with pytest.raises(grpc.RpcError) as failure:
        await call.read()
    assert failure.value.code() == grpc.StatusCode.UNAVAILABLE
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_a_stalled_pull_gives_up_its_place(limited, long_names):
    node = await limited(long_names, stall_seconds=0.3, yield_seconds=0.3)
    node.node.requests.record(0, [spec.name for spec in node.node.topology.fleet.sensors])
    request = operator_pb2.PullLogRequest()
    calls = [
        await node.unread_call("/edge_agent.v1.OperatorService/PullLog", request) for _ in range(4)
    ]
    await until(lambda: node.dropped("stalled") == len(calls))
    assert await operator_pb2_grpc.OperatorServiceStub(node.channel).PullLog(request).read()


async def test_a_stalled_watch_stays_until_its_room_is_needed(limited):
    node = await limited(unsent_reply_bytes=4_000_000, stall_seconds=0.3, yield_seconds=0.3)
    watch = await node.unread_call(READER + "Watch", reader_pb2.WatchRequest(sensors=["large"]))
    await until(node.unsent)
    await node.connect(get("/v1/raw/large"))
    await until(lambda: node.dropped("stalled"))
    assert len(node.node.watches) == 1
    assert (await node.fetch(LARGE_PATH))[0] == 200
    await until(lambda: not node.node.watches)
    with pytest.raises(grpc.RpcError):
        await watch.read()


async def test_a_watch_keeps_no_encoded_copy_of_a_value(limited):
    node = await limited()
    await node.read("large")
    async with node.node.watches.opened(["large"], NEVER) as watch:
        assert type((await watch.take())["large"]) is Answer


async def test_idle_grpc_peers_go_but_links_and_watches_stay(limited, fleet):
    path = fleet({"small": {"node": "root"}}, {"root": None, "leaf": "root"})
    root = await limited(path, "root", request_seconds=1, idle_channel_seconds=0.2)
    leaf = await limited(path, "leaf")
    await until(lambda: leaf.node.peers.links)
    links = list(leaf.node.peers.links.values())
    watch = await root.unread_call(READER + "Watch", reader_pb2.WatchRequest(sensors=["small"]))
    await watch.read()
    await root.read("small")
    await root.channel.wait_for_state_change(grpc.ChannelConnectivity.READY)
    await closing(await root.connect(to=root.grpc))
    assert (await root.read("small")).status == reader_pb2.STATUS_FRESH
    assert list(leaf.node.peers.links.values()) == links
    assert not watch.done()


async def test_silent_connections_make_way_on_the_grpc_port(limited):
    node = await limited(connections=8)
    watch = await node.unread_call(READER + "Watch", reader_pb2.WatchRequest(sensors=["small"]))
    await watch.read()
    for _ in range(20):
        await node.connect(to=node.grpc)
    async with asyncio.timeout(PATIENCE_SECONDS):
        await node.channel.channel_ready()
    assert (await node.read("small")).status == reader_pb2.STATUS_FRESH
    assert not watch.done()


async def test_idle_connections_leave_files_for_sensors(fleet):
    few_files = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128));"
        " runpy.run_module('freshedge', run_name='__main__')"
    )

    def crowd_and_read():
        with Daemon(fleet({"a": {}}), launcher=("-c", few_files)) as daemon, ExitStack() as stack:
            for port in [daemon.grpc, daemon.http] * 150:
                stack.enter_context(socket.create_connection(address_of(port)))
            reply = daemon.get("/v1/readings?sensor=a&max_age=0")
            assert psutil.Process(daemon.process.pid).num_fds() < 120
            return json.loads(reply)["readings"][0]["status"]

    assert await asyncio.to_thread(crowd_and_read) == "fresh"
