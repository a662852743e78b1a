"""The request log's stored form: checked blocks of reads, and the times that they are given.

A segment is `MAGIC` and then blocks. Reads carry the node's monotonic time, and each block says
how far the wall clock was ahead of that. So a step of the wall clock changes no gap between reads.
"""

import json
import logging
import operator
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json  # four times as fast as the standard library's

from edge_agent.core.arrays import Ints

MAGIC = b"freshedge requests 1\n"
LONGEST_PAUSE_MS = 7 * 86_400_000
"""A longer one between two runs is taken for a wrong clock."""

_FRAME = struct.Struct("<II")  # the length and the CRC-32 of what follows
_HEAD = struct.Struct("<Qqqq")  # the fields of `LogBlock` before `body`
_RESTART_MS = 1_000
_EFFORT = 2
"""Of zlib. Its default takes longer than the reads did."""
_log = logging.getLogger(__name__)


class LogBlock(NamedTuple):
    """Reads of one run of the daemon."""

    run: int
    first_ms: int
    last_ms: int
    wall_offset_ms: int
    body: memoryview

    def columns(self, offset_ms: int) -> tuple[list[int], list[str], list[int]]:
        """The rows' times, sensors and counts."""
        times, sensors, counts = json.loads(zlib.decompress(self.body))
        return [self.first_ms + offset_ms + time for time in times], sensors, counts


def encode(times_ms: Ints, sensors: list[str], run: int, wall_offset_ms: int) -> bytes:
    """One block of reads. Only neighbours merge into a count, so their order is kept."""
    starts_row = np.fromiter(map(operator.ne, sensors, [None, *sensors]), bool, len(sensors))
    starts_row[1:] |= times_ms[1:] != times_ms[:-1]
    columns = [
        (times_ms[starts_row] - times_ms[0]).tolist(),
        list(compress(sensors, starts_row.tolist())),
        np.diff(np.flatnonzero(starts_row), append=len(sensors)).tolist(),
    ]
    body = zlib.compress(to_json(columns), _EFFORT)
    block = _HEAD.pack(run, times_ms[0], times_ms[-1], wall_offset_ms) + body
    return _FRAME.pack(len(block), zlib.crc32(block)) + block


def decode(name: str, segment: bytes) -> Iterator[LogBlock]:
    """A segment's blocks, up to the first that is torn or damaged."""
    if not segment.startswith(MAGIC):
        _log.warning("request log: %s is damaged or of another version, and is left out", name)
        return
    rest = memoryview(segment)[len(MAGIC) :]
    while len(rest) >= _FRAME.size:
        length, checksum = _FRAME.unpack_from(rest)
        block = rest[_FRAME.size : _FRAME.size + length]
        if len(block) < max(length, _HEAD.size) or zlib.crc32(block) != checksum:
            break
        yield LogBlock._make((*_HEAD.unpack_from(block), block[_HEAD.size :]))
        rest = rest[_FRAME.size + length :]
    if rest:
        _log.warning("request log: the last %d bytes of %s are torn or damaged", len(rest), name)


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
