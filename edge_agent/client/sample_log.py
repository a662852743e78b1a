"""Nodes' sample logs, and the history that they make."""

import json
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import IO, NamedTuple

from edge_agent.client.request_log import begin_table
from edge_agent.core.tolerance.values import NO_VALUE_WORDS, tracked_value
from edge_agent.errors import FreshedgeError
from edge_agent.formats.rfc3339 import format_stamp, utc_of
from edge_agent.formats.tables import as_text
from edge_agent.rpc.logs import FIRST_RELEASE
from edge_agent.v1.operator_pb2 import PullLogResponse


class LoggedSample(NamedTuple):
    """A row of a node's sample log."""

    time: datetime
    sensor: str
    value: object
    """As it was served, parsed from JSON."""


def of_samples(pages: Iterator[PullLogResponse]) -> Iterator[PullLogResponse]:
    """These pages, unless the node has not understood that samples were asked for."""
    if not next(pages, PullLogResponse()).begins_samples:
        raise FreshedgeError(f"this node has no samples to give: {FIRST_RELEASE}")
    yield from pages


def samples_in(page: PullLogResponse) -> Iterator[LoggedSample]:
    """The rows of a page of a sample log."""
    for ms, sensor, value in zip(page.times_ms, page.sensors, page.values, strict=True):
        yield LoggedSample(utc_of(ms), sensor, json.loads(value))


def write_samples(rows: Iterable[LoggedSample], file: IO[bytes]) -> int:
    """Write the rows as they come, and give their number."""
    total = 0
    rows, write = begin_table(rows, file, ("time", "sensor", "value"))
    for time, sensor, value in rows:
        write((format_stamp(time), as_text(sensor), _cell(value)))
        total += 1
    return total


def _cell(value: object) -> str:
    """Text that a history would take for an empty cell, or that cannot be shown, stays JSON."""
    if (tracked := tracked_value(value)) is None:
        return NO_VALUE_WORDS[0]
    if not tracked.is_code:
        return repr(tracked.number).removesuffix(".0")
    is_plain = isinstance(value, str) and value.strip() and value.isprintable()
    return as_text(str(value).strip()) if is_plain else json.dumps(value, sort_keys=True)
