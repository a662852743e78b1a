"""Nodes' request logs, merged, and as the table that `replay` and `train --log` read."""

import codecs
import csv
import heapq
import logging
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import chain, islice
from operator import itemgetter
from typing import IO, Any, NamedTuple, TypeVar

from edge_agent.formats.rfc3339 import format_stamp, utc_of
from edge_agent.formats.tables import as_text
from edge_agent.v1.operator_pb2 import PullLogResponse

_SPOOL_BYTES = 16 * 2**20
_Row = TypeVar("_Row", bound=tuple[Any, ...])
"""Its first field is its time."""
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


def reported(
    pages: Iterable[PullLogResponse],
    on_share: Callable[[float], None] | None,
    on_absence: Callable[[str, str], None],
) -> Iterator[PullLogResponse]:
    """These pages, with a call for each that tells of progress or of a missing node."""
    for page in pages:
        if page.absence:
            on_absence(page.node, page.absence)
        if on_share:
            on_share(page.share_done)
        yield page


def merged(
    pages: Iterable[PullLogResponse], rows_in: Callable[[PullLogResponse], Iterable[_Row]]
) -> Iterator[_Row]:
    """In order of time. The pages wait in a temporary file until the last node's have come."""
    spans: dict[str, list[tuple[int, int]]] = defaultdict(list)
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES) as spool:
        for page in pages:
            spans[page.node].append((spool.tell(), spool.write(page.SerializeToString())))

        def rows_of(node: str) -> Iterator[_Row]:
            for start, size in spans[node]:
                spool.seek(start)
                yield from rows_in(PullLogResponse.FromString(spool.read(size)))

        yield from heapq.merge(*map(rows_of, spans), key=itemgetter(0))


def reads_in(page: PullLogResponse) -> Iterator[LoggedRead]:
    """The rows of a page of a request log."""
    for ms, sensor, count in zip(page.times_ms, page.sensors, page.counts, strict=True):
        yield LoggedRead(utc_of(ms), page.node, sensor, count)


def write_log(rows: Iterable[LoggedRead], file: IO[bytes]) -> int:
    """Write the rows as they come, and give the number of reads."""
    total = 0
    rows, write = begin_table(rows, file, ("time", "node", "sensor", "count"))
    for time, node, sensor, reads in rows:
        write((format_stamp(time), as_text(node), as_text(sensor), reads))
        total += reads
    return total


def begin_table(
    rows: Iterable[_Row], file: IO[bytes], header: Iterable[str]
) -> tuple[Iterator[_Row], Callable[[Iterable[object]], object]]:
    """The same rows, and what writes a line. A pull that cannot begin leaves no header."""
    rows = iter(rows)
    first = list(islice(rows, 1))
    writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
    writer.writerow(header)
    return chain(first, rows), writer.writerow
