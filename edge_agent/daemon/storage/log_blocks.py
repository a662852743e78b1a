"""The stored form of a node's logs: checked blocks of rows, and the times that they are given.

A segment is its format's `magic` and then blocks. Rows carry the node's monotonic time, and each
block says how far the wall clock was ahead of that. So a step of the wall clock changes no gap.
"""

import json
import logging
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import to_json  # four times as fast as the standard library's

from edge_agent.core.arrays import Ints

LONGEST_PAUSE_MS = 7 * 86_400_000
"""A longer one between two runs is taken for a wrong clock."""

_FRAME = struct.Struct("<II")  # the length and the CRC-32 of what follows
_HEAD = struct.Struct("<Qqqq")  # the fields of `LogBlock` before `body`
_RESTART_MS = 1_000
_EFFORT = 2
"""Of zlib. Its default takes longer than the reads did."""
_log = logging.getLogger(__name__)


class LogFormat(NamedTuple):
    """What tells one kind of log from another."""

    magic: bytes
    """It ends in the version."""
    name: str
    rows: str
    """What messages call them."""
    column: str
    """The field of a `PullLogResponse` that takes the third column."""


class LogBlock(NamedTuple):
    """Rows of one run of the daemon."""

    run: int
    first_ms: int
    last_ms: int
    wall_offset_ms: int
    body: memoryview

    def columns(self, offset_ms: int) -> tuple[list[int], list[str], list[Any]]:
        """The rows' times, sensors, and counts or values."""
        times, sensors, details = json.loads(zlib.decompress(self.body))
        return [self.first_ms + offset_ms + time for time in times], sensors, details


def whole_ms(seconds: list[float]) -> Ints:
    """Times as they are stored."""
    times_ms: Ints = np.floor(1000 * np.array(seconds)).astype(np.int64)
    return times_ms


def encode(
    head: tuple[int, int, int, int], times_ms: Ints, sensors: list[str], details: list[Any]
) -> bytes:
    """One block. The `head` is the fields of `LogBlock` before `body`."""
    columns = [(times_ms - head[1]).tolist(), sensors, details]
    block = _HEAD.pack(*head) + zlib.compress(to_json(columns), _EFFORT)
    return _FRAME.pack(len(block), zlib.crc32(block)) + block


def decode(name: str, segment: bytes, form: LogFormat) -> Iterator[LogBlock]:
    """A segment's blocks, up to the first that is torn or damaged."""
    if not segment.startswith(form.magic):
        _log.warning("%s: %s is damaged or of another version, and is left out", form.name, name)
        return
    rest = memoryview(segment)[len(form.magic) :]
    while len(rest) >= _FRAME.size:
        length, checksum = _FRAME.unpack_from(rest)
        block = rest[_FRAME.size : _FRAME.size + length]
        if len(block) < max(length, _HEAD.size) or zlib.crc32(block) != checksum:
            break
        yield LogBlock._make((*_HEAD.unpack_from(block), block[_HEAD.size :]))
        rest = rest[_FRAME.size + length :]
    if rest:
        _log.warning("%s: the last %d bytes of %s are torn or damaged", form.name, len(rest), name)


def wall_offsets_ms(blocks: Iterable[LogBlock], known: dict[int, int]) -> dict[int, int]:
    """For each run, what to add to its times so that the whole log runs forwards.

    A run is dated by the last that it knew of the wall clock, unless its offset is `known`. If it
    would then end after the next run begins, or long before, it is moved to just before that one.
    """
    offsets: dict[int, int] = {}
    next_begins_ms = None
    runs = [list(same) for _, same in groupby(blocks, lambda block: block.run)]
    for run in reversed(runs):
        last = run[-1]
        offset_ms = known.get(last.run, last.wall_offset_ms)
        if next_begins_ms is not None:
            pause_ms = next_begins_ms - last.last_ms - offset_ms
            if not 0 <= pause_ms <= LONGEST_PAUSE_MS:
                offset_ms += pause_ms - _RESTART_MS
        offsets[last.run] = offset_ms
        next_begins_ms = run[0].first_ms + offset_ms
    return offsets
