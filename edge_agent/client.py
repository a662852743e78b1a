"""A synchronous client for readers and operators."""

import json
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from queue import SimpleQueue
from typing import Any, NamedTuple, Self

import grpc

from edge_agent.address import Address
from edge_agent.channels import dial_options, target
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.limits import MAX_BATCH_SENSORS
from edge_agent.stamps import format_stamp, utc_of
from edge_agent.statuses import HEALTH_WORDS, STATUS_WORDS, SensorHealth, StatusWord
from edge_agent.v1 import operator_pb2, operator_pb2_grpc, reader_pb2, reader_pb2_grpc


@dataclass(frozen=True)
class Reading:
    """The answer to one read. With no sample, its value, time and age are None."""

    sensor: str
    status: StatusWord
    value: Any = None
    sampled_at: datetime | None = None
    age_seconds: float | None = None
    encoding: str | None = None
    """`base64` when the value is a string that holds a binary payload."""

    def as_json(self) -> dict[str, Any]:
        """The reading as the HTTP API gives it."""
        return {
            "sensor": self.sensor,
            "status": self.status,
            "value": self.value,
            **({"encoding": self.encoding} if self.encoding else {}),
            "sampled_at": self.sampled_at and format_stamp(self.sampled_at),
            "age_seconds": self.age_seconds,
        }


@dataclass(frozen=True)
class NodeStatus:
    """A node's policies, each as a rule's name or the SHA-256 of its file."""

    name: str
    refresh: str
    replacement: str
    fallback: str | None = None
    """Which policy failed and why, if a rule has taken over."""
    state_fault: str | None = None
    """Why its state cannot be saved, or which damaged file it has put aside."""


@dataclass(frozen=True)
class Reload:
    """What a reload of the fleet file did, in numbers of sensors."""

    node: str
    sensors: int
    joined: int
    left: int


@dataclass(frozen=True)
class FleetStatus:
    """The node asked and those below it."""

    nodes: list[NodeStatus]
    unreachable: list[str]


class LoggedRead(NamedTuple):
    """A row of a node's request log."""

    time: datetime
    node: str
    sensor: str
    reads: int


class Client:
    """Talks to one node, at its gRPC `HOST:PORT`. Threads may share it.

    A call raises `BadInputError` if the node refuses its arguments, and `FreshedgeError` if the
    node cannot be reached. A sensor's failure is no error: it shows in the reading's status.
    """

    def __init__(self, address: str, *, timeout_seconds: float = 30.0) -> None:
        try:
            self._address = Address.parse(address)
        except ValueError as error:
            raise BadInputError(str(error)) from None
        if not 0 < timeout_seconds <= 1e9:
            raise BadInputError(f"the timeout must be above 0 and finite, not {timeout_seconds:g}")
        self._timeout_seconds = timeout_seconds
        self._channel = grpc.insecure_channel(target(self._address), dial_options(self._address))
        self._reader = reader_pb2_grpc.ReaderServiceStub(self._channel)
        self._operator = operator_pb2_grpc.OperatorServiceStub(self._channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Drop the connection."""
        self._channel.close()

    def get(self, sensor: str, *, max_age_seconds: float | None = None) -> Reading:
        """Read one sensor."""
        return self.get_many([sensor], max_age_seconds=max_age_seconds)[0]

    def get_many(
        self, sensors: Iterable[str], *, max_age_seconds: float | None = None
    ) -> list[Reading]:
        """Read any number of sensors, in as few calls as the node allows."""
        if isinstance(sensors, str):
            raise TypeError("get_many takes a list of names; for one name use get")
        names, readings = list(sensors), list[Reading]()
        for first in range(0, len(names), MAX_BATCH_SENSORS):
            with self._calling():
                request = reader_pb2.GetReadingsRequest(
                    sensors=names[first : first + MAX_BATCH_SENSORS],
                    max_age_seconds=max_age_seconds,
                )
                response = self._reader.GetReadings(request, timeout=self._timeout_seconds)
            readings += map(_reading, response.readings)
        return readings

    def watch(
        self, sensors: Iterable[str], *, max_age_seconds: float | None = None
    ) -> Generator[Reading, None, None]:
        """A reading of each sensor, and another whenever its sample or status changes.

        A caller that is slow gets each sensor's latest. It has no timeout, and ends when closed.
        """
        if isinstance(sensors, str):
            raise TypeError("watch takes a list of names")
        asks = SimpleQueue[reader_pb2.WatchRequest | None]()
        with self._calling():
            asks.put(reader_pb2.WatchRequest(sensors=sensors, max_age_seconds=max_age_seconds))
            responses = self._reader.Watch(iter(asks.get, None))
            try:
                for response in responses:
                    yield from map(_reading, response.readings)
                    asks.put(reader_pb2.WatchRequest())
            finally:
                responses.cancel()
                asks.put(None)

    def sensors(self) -> list[SensorHealth]:
        """Every sensor of the fleet, with what the node knows of its health."""
        request = reader_pb2.ListSensorsRequest()
        with self._calling():
            pages = self._reader.ListSensors(request, timeout=self._timeout_seconds)
            return [_health(sensor) for page in pages for sensor in page.sensors]

    def pull_log(self, on_share: Callable[[float], None] | None = None) -> Iterator[LoggedRead]:
        """The node's request log, oldest first. `on_share` is told how much of it has come."""
        with self._calling():
            for rows in self._operator.PullLog(operator_pb2.PullLogRequest()):
                for ms, sensor, count in zip(rows.times_ms, rows.sensors, rows.counts, strict=True):
                    yield LoggedRead(utc_of(ms), rows.node, sensor, count)
                if on_share:
                    on_share(rows.share_done)

    def push_policy(self, model: bytes) -> NodeStatus:
        """Put the bytes of an ONNX file in force on the node."""
        request = operator_pb2.PushPolicyRequest(model=model)
        with self._calling():
            return _status(self._operator.PushPolicy(request, timeout=self._timeout_seconds).node)

    def reload(self) -> Reload:
        """Have the node read its fleet file again. A file that it refuses changes nothing."""
        request = operator_pb2.ReloadFleetRequest()
        with self._calling():
            done = self._operator.ReloadFleet(request, timeout=self._timeout_seconds)
        return Reload(done.node, done.sensors, done.joined, done.left)

    def status(self) -> FleetStatus:
        """Which policies run on the node and below it."""
        request = operator_pb2.GetStatusRequest()
        with self._calling():
            response = self._operator.GetStatus(request, timeout=self._timeout_seconds)
        return FleetStatus(list(map(_status, response.nodes)), list(response.unreachable))

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise BadInputError("a sensor's name is not valid UTF-8") from None
        except grpc.RpcError as error:
            code, cause = error.code(), error.details()
            if code == grpc.StatusCode.INVALID_ARGUMENT:
                raise BadInputError(cause) from None
            if code == grpc.StatusCode.UNAVAILABLE:
                cause = f"no node answers; is it running, and is this its gRPC port? ({cause})"
            elif code == grpc.StatusCode.DEADLINE_EXCEEDED:
                cause = f"no answer within {self._timeout_seconds:g} s"
            raise FreshedgeError(f"{self._address}: {cause}") from None


def _reading(sent: reader_pb2.Reading) -> Reading:
    if not sent.value_json:
        return Reading(sent.sensor, STATUS_WORDS[sent.status])
    return Reading(
        sensor=sent.sensor,
        status=STATUS_WORDS[sent.status],
        value=json.loads(sent.value_json),
        sampled_at=sent.sampled_at.ToDatetime(UTC),
        age_seconds=round(sent.age_seconds, 6),
        encoding=sent.encoding or None,
    )


def _health(sent: reader_pb2.SensorHealth) -> SensorHealth:
    return SensorHealth(
        sent.sensor,
        sent.node,
        HEALTH_WORDS[sent.health],
        sent.age_seconds if sent.HasField("age_seconds") else None,
        sent.last_error or None,
        sent.energy_j if sent.HasField("energy_j") else None,
        sent.retry_in_seconds if sent.HasField("retry_in_seconds") else None,
    )


def _status(sent: operator_pb2.NodeStatus) -> NodeStatus:
    return NodeStatus(
        sent.name, sent.refresh, sent.replacement, sent.fallback or None, sent.state_fault or None
    )
