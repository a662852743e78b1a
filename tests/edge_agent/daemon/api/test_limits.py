"""One real daemon under a cap on its memory, brought input that is past each limit."""

import gzip
import os
from contextlib import ExitStack
from urllib.error import HTTPError

import grpc
import pytest

from edge_agent import limits
from edge_agent.client.client import Client
from edge_agent.v1 import operator_pb2, operator_pb2_grpc, reader_pb2, reader_pb2_grpc, uplink_pb2
from tests.daemons import Daemon, write_fleet
from tests.http_sensor import serving_sensor
from tests.scraping import series_of


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    with serving_sensor() as sensor:
        sensor.set("largest", b"x" * limits.MAX_PAYLOAD_BYTES)
        sensor.set("huge", b"x" * 64 * limits.MAX_PAYLOAD_BYTES)
        bomb = gzip.compress(bytes(2**24)) * 64
        sensor.set("bomb", bomb, headers={"Content-Encoding": "gzip"})
        names = ["a", "largest", "huge", "bomb"]
        sensors = [{"name": name, "source": sensor.url(name)} for name in names]
        path = write_fleet(tmp_path_factory.mktemp("fleet") / "fleet.toml", sensors)
        with (
            Daemon(path, "--policy", "ttl:600", "--policy", "lru") as daemon,
            grpc.insecure_channel(daemon.grpc) as daemon.channel,
        ):
            daemon.reader = reader_pb2_grpc.ReaderServiceStub(daemon.channel)
            daemon.cap_memory(more_mb=200)
            yield daemon
            assert '"fresh"' in daemon.get("/v1/readings?sensor=a")
            assert "Traceback" not in daemon.log()


def read(daemon, names):
    return daemon.reader.GetReadings(reader_pb2.GetReadingsRequest(sensors=names)).readings


@pytest.mark.parametrize("name", ["huge", "bomb"])
def test_a_payload(capped, name):
    assert read(capped, [name])[0].status == reader_pb2.STATUS_UNAVAILABLE
    with Client(capped.grpc) as client:
        errors = {health.sensor: health.last_error for health in client.sensors()}
    assert errors[name] == "the reply is larger than 1,048,576 bytes"


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([""] * 2_000_000, "2,000,000 sensors in one call; at most 10,000"),
        (["a"] * 3_000_000, "a request of 9,000,000 bytes; at most 4,194,304"),
        (["largest"] * limits.MAX_BATCH_SENSORS, "read fewer at a time"),
        (["n" * (limits.MAX_NAME_CHARACTERS + 1)], "a name has at most 8,192 characters"),
        (["a" * limits.MAX_MESSAGE_BYTES], "larger than max"),
    ],
    ids=["batch", "request", "values", "name", "message"],
)
def test_a_call(capped, names, cause):
    with pytest.raises(grpc.RpcError, match=cause):
        read(capped, names)


def test_a_request_that_is_none(capped):
    with pytest.raises(grpc.RpcError, match="the request is no GetReadingRequest"):
        capped.channel.unary_unary("/edge_agent.v1.ReaderService/GetReading")(b"\x0a\x01\xff")


def test_a_batch_over_http(capped):
    with pytest.raises(HTTPError) as refusal:
        capped.get("/v1/readings?" + "sensor=a&" * 10 * limits.MAX_BATCH_SENSORS)
    assert b"100,000 sensors in one call" in refusal.value.read()


def test_a_policy(capped):
    request = operator_pb2.PushPolicyRequest(model=bytes(2 * limits.MAX_POLICY_BYTES))
    with pytest.raises(grpc.RpcError, match="larger than the limit"):
        operator_pb2_grpc.OperatorServiceStub(capped.channel).PushPolicy(request)


def test_open_streams(capped):
    def watch():
        stream = capped.reader.Watch(iter([reader_pb2.WatchRequest(sensors=["a"])]))
        streams.callback(stream.cancel)
        next(stream)

    with ExitStack() as streams:
        for _ in range(limits.MAX_WATCHES):
            watch()
        with pytest.raises(grpc.RpcError, match="256 watches are open"):
            watch()


def growth_mb(daemon, call):
    """Of its resident memory over 100 calls, after a few to warm it up."""

    def resident_mb_after(calls):
        for _ in range(calls):
            call()
        return series_of(daemon.get("/metrics"))["process_resident_memory_bytes"] / 1e6

    before_mb = resident_mb_after(5)
    return resident_mb_after(100) - before_mb


def test_unknown_names_take_no_memory(capped):
    def read_unknown():
        names = [os.urandom(100).hex() for _ in range(2_000)]
        assert read(capped, names)[-1].status == reader_pb2.STATUS_UNKNOWN
        capped.get("/v1/readings?sensor=" + "&sensor=".join(names))

    # These names alone come to 40 MB.
    assert growth_mb(capped, read_unknown) < 8


HALF_MB = "n" * 500_000


@pytest.mark.parametrize(
    ("method", "sent", "cause"),
    [
        ("ReaderService/GetReading", reader_pb2.GetReadingRequest(sensor=HALF_MB), "a name has"),
        ("ReaderService/GetReadings", reader_pb2.GetReadingsRequest(sensors=[HALF_MB]), "a name"),
        ("ReaderService/Watch", reader_pb2.WatchRequest(sensors=[HALF_MB]), "a name has"),
        ("OperatorService/GetPolicy", operator_pb2.GetPolicyRequest(sha256=HALF_MB), "no file"),
        (
            "OperatorService/PushPolicy",
            operator_pb2.PushPolicyRequest(model=HALF_MB.encode(), wait_seconds=-1),
            "wait_seconds",
        ),
        (
            "UplinkService/Join",
            uplink_pb2.JoinRequest(frame={"hello": {"node": HALF_MB}}),
            "uplink protocol",
        ),
    ],
    ids=["read", "batch", "watch", "policy", "push", "join"],
)
def test_refused_calls_take_no_memory(capped, method, sent, cause):
    # On the wire, a call of any kind is a stream both ways.
    call = capped.channel.stream_stream(f"/edge_agent.v1.{method}", type(sent).SerializeToString)

    def be_refused():
        with pytest.raises(grpc.RpcError, match=cause):
            next(call(iter([sent])))

    # These requests alone come to 50 MB.
    assert growth_mb(capped, be_refused) < 8
