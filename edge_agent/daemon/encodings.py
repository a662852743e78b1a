"""Readings as JSON and as protobuf. All but a sample's age is encoded once, not once a read."""

import json
import struct
from collections.abc import Iterable
from functools import lru_cache

from edge_agent.daemon.reads import Answer
from edge_agent.daemon.samples import Entry
from edge_agent.sources.values import Value
from edge_agent.stamps import format_stamp, utc_of
from edge_agent.statuses import STATUS_WORDS
from edge_agent.v1.reader_pb2 import STATUS_FRESH, TIER_SENSOR, Reading, Status, Tier

_AGE_TAG = Reading(age_seconds=1).SerializeToString()[:1]
_DOUBLE = struct.Struct("<d")
_FIRST_FIELD_TAG = 0x0A
_KEPT_BYTES = 2**22
_BYTES_OF_KEEPING = 130


class _Heads(dict[str, tuple[Value, bytes]]):
    """By sensor: the value that was read last, and its reading encoded up to the age.

    Each sample has value objects of its own, so their identity tells whether a head still holds.
    Heads repeat the values, so there is room for only so many: those of some 15,000 small ones.
    """

    _size_bytes = 0

    def keep(self, entry: Entry, head: bytes) -> bytes:
        if earlier := self.get(entry.sensor):
            self._size_bytes -= len(earlier[1]) + _BYTES_OF_KEEPING
        if self._size_bytes > _KEPT_BYTES:
            self.clear()
            self._size_bytes = 0
        self._size_bytes += len(head) + _BYTES_OF_KEEPING
        self[entry.sensor] = entry.value, head
        return head


_json_heads, _protobuf_heads = _Heads(), _Heads()


def as_json(names: Iterable[str], answers: Iterable[Answer], now: float) -> bytes:
    """The document of `/v1/readings`."""
    readings = []
    for name, answer in zip(names, answers, strict=True):
        if (entry := answer.entry) is None:
            readings.append(_json_head(name, answer.status, None) + b"null}")
            continue
        if answer.status != STATUS_FRESH:
            head = _json_head(name, answer.status, entry)
        elif (kept := _json_heads.get(entry.sensor)) and kept[0] is entry.value:
            head = kept[1]
        else:
            head = _json_heads.keep(entry, _json_head(name, STATUS_FRESH, entry))
        seconds = now - entry.sample.taken_at
        readings.append(b"%b%.6f}" % (head, seconds if seconds > 0.0 else 0.0))
    return b'{"readings": [%b]}' % b", ".join(readings)


def as_protobuf(names: Iterable[str], answers: Iterable[Answer], now: float, epoch: int) -> bytes:
    """Any of the responses that have their readings in field 1.

    Encoded messages that are joined end to end read as one, so a reading is put together of parts.
    """
    parts: list[bytes] = []
    for name, answer in zip(names, answers, strict=True):
        if (entry := answer.entry) is None:
            whole = Reading(sensor=name, status=answer.status, missed=answer.missed)
            parts += _field_head(whole.ByteSize()), whole.SerializeToString()
            continue
        if (kept := _protobuf_heads.get(entry.sensor)) and kept[0] is entry.value:
            head = kept[1]
        else:
            head = _protobuf_heads.keep(entry, _protobuf_head(entry))
        sample = entry.sample
        seconds = now - sample.taken_at
        tail = _protobuf_tail(
            answer.status, answer.missed, answer.tier, answer.answered_by, epoch - sample.epoch
        )
        age = _DOUBLE.pack(seconds if seconds > 0.0 else 0.0)
        parts += _field_head(len(head) + 8 + len(tail)), head, age, tail
    return b"".join(parts)


def _json_head(name: str, status: Status.ValueType, entry: Entry | None) -> bytes:
    """Up to the digits of the age."""
    sample = '"value": null, "sampled_at": null'
    if entry:
        value, stamp = entry.value, format_stamp(utc_of(entry.sample.sampled_at_ms))
        encoding = f', "encoding": {json.dumps(value.encoding)}' if value.encoding else ""
        sample = f'"value": {value.json}{encoding}, "sampled_at": "{stamp}"'
    word = STATUS_WORDS[status]
    return f'{{"sensor": {json.dumps(name)}, "status": "{word}", {sample}, "age_seconds": '.encode()


def _protobuf_head(entry: Entry) -> bytes:
    """Up to the bytes of the age."""
    value = entry.value
    reading = Reading(sensor=entry.sensor, value_json=value.json, encoding=value.encoding)
    reading.sampled_at.FromMilliseconds(entry.sample.sampled_at_ms)
    return reading.SerializeToString() + _AGE_TAG


@lru_cache(maxsize=4096)
def _protobuf_tail(
    status: Status.ValueType, missed: bool, tier: Tier.ValueType, answered_by: str, epochs: int
) -> bytes:
    return Reading(
        status=status,
        age_epochs=max(epochs, 0),
        missed=missed,
        waited=tier == TIER_SENSOR,
        tier=tier,
        answered_by=answered_by,
    ).SerializeToString()


@lru_cache(maxsize=1024)
def _field_head(length: int) -> bytes:
    """The tag, and the length as a varint: seven bits a byte, the lowest first."""
    head = [_FIRST_FIELD_TAG]
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length])
