"""Nodes' request logs, merged, and as the table that `replay` and `train --log` read."""

import codecs
import csv
import heapq
import logging
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import chain, islice
from typing import IO, NamedTuple

from edge_agent.formats.rfc3339 import format_stamp, utc_of
from edge_agent.formats.tables import as_text
from edge_agent.v1.operator_pb2 import PullLogResponse

_SPOOL_BYTES = 16 * 2**20
_log = logging.getLogger(__name__)


class LoggedRead(NamedTuple):
    """A row of a node's request log."""

    time: datetime
    node: str
    sensor: str
    reads: int


def warn_of_absence(node: str, cause: str) -> None:
    """Say that a pull lacks a node's log."""
    _log.warning("the log of node %r is missing: %r", node, cause)


def merged(pages: Iterable[PullLogResponse]) -> Iterator[LoggedRead]:
    """In order of time. The pages wait in a temporary file until the last node's have come."""
    spans: dict[str, list[tuple[int, int]]] = defaultdict(list)
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        for page in pages:
            spans[page.node].append((spool.tell(), spool.write(page.SerializeToString())))

        def rows_of(node: str) -> Iterator[LoggedRead]:
            for start, size in spans[node]:
                spool.seek(start)
                page = PullLogResponse.FromString(spool.read(size))
                for ms, sensor, count in zip(page.times_ms, page.sensors, page.counts, strict=True):
                    yield LoggedRead(utc_of(ms), node, sensor, count)

        yield from heapq.merge(*map(rows_of, spans), key=lambda row: row.time)


def write_log(rows: Iterable[LoggedRead], file: IO[bytes]) -> int:
    """Write the rows as they come, and give the number of reads."""
    rows = iter(rows)
    first = list(islice(rows, 1))  # so that a pull which cannot begin leaves no header
    writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
    writer.writerow(("time", "node", "sensor", "count"))
    total = 0
    for time, node, sensor, reads in chain(first, rows):
        writer.writerow((format_stamp(time), as_text(node), as_text(sensor), reads))
        total += reads
    return total
