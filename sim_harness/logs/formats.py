"""The kinds of log, how they are told apart, and the rows of each."""

import logging
import re
from collections.abc import Container, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

from edge_agent.errors import BadInputError
from edge_agent.hints import did_you_mean
from edge_agent.limits import MAX_ROW_READS
from edge_agent.tables import (
    DELIMITERS,
    HEADER_SEARCH_LINES,
    THOUSANDS_OR_DECIMALS,
    Table,
    column_name,
    find_table,
    from_text,
    refuse_repeats,
)
from sim_harness.logs.options import LogOptions

Row: TypeAlias = tuple[int, str, str | None, str, int]
"""Line, key, time as written (None in a log without times), node (or empty) and count."""

FORMATS = ("table", "keys", "web")

_log = logging.getLogger(__name__)
_WEB_LINE = re.compile(r'\S+ \S+ [^\[]+ \[([^\]]+)\] "([^"\\]*(?:\\.[^"\\]*)*)" (?:\d{3}|-)')
_WEB_REQUEST = re.compile(r"[A-Z-]+ +(\S.*?)(?: +HTTP/[\d.]+)? *")
_TIME_WORDS = re.compile(r"time|date|^ts$|^when$|^seconds$|_at$")
_HEADER_WORDS = re.compile(
    r"(?:(?:sensor|key|url|uri|path|name|id|item|object|device|time|timestamp|node|count)s?[\W_]*)+",
    re.IGNORECASE,
)


def read_rows(
    path: Path, lines: Iterator[str], options: LogOptions, sensors: Container[str]
) -> Iterator[Row]:
    """A log's rows in the file's order. Known `sensors` help to tell keys from a header."""
    kind = options.log_format
    if kind not in (None, *FORMATS):
        raise BadInputError(f"--log-format: {kind!r} is not one of {', '.join(FORMATS)}")
    top = list(islice(lines, HEADER_SEARCH_LINES))
    lines = chain(top, lines)
    sample = [text for line in top if (text := line.strip())]
    if kind == "web" or (not kind and any(map(_WEB_LINE.match, sample))):
        return _web_rows(path, lines)
    if kind == "keys" or not sample:
        return _key_rows(lines)
    key_column = options.key_column or "sensor"
    must_be_table = kind == "table" or options.names_a_column
    if not must_be_table and _are_keys(sample, sensors):
        return _key_rows(lines)
    table, _ = find_table(path, lines, key_column)
    if table is None:
        first = next(number for number, line in enumerate(top, 1) if line.strip())
        other_way = "" if must_be_table else ", or give --log-format keys if each line is a key"
        raise BadInputError(
            f"{path}, line {first}: no {key_column!r} column in {sample[0]!r:.120}; "
            f"name the column of sensors with --key-column{other_way}"
        )
    return _table_rows(table, options)


def _are_keys(sample: list[str], sensors: Container[str]) -> bool:
    """Whether these first lines are keys, and neither a table nor the title above one."""
    if sample[0] in sensors:
        return True
    if any(2 * sum(mark in line for line in sample) > len(sample) for mark in DELIMITERS):
        return False
    header = next((line for line in sample if not line.startswith(("#", "sep="))), "")
    titled = " " in sample[0] and any(column_name(line) == "sensor" for line in sample)
    has_columns = any(
        "sensor" in map(column_name, line.split(mark))
        for line in sample
        for mark in DELIMITERS
        if mark in line
    )
    return not (_HEADER_WORDS.fullmatch(header.strip('"')) or titled or has_columns)


def _key_rows(lines: Iterator[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if key := line.strip():
            yield number, key, None, "", 1


def _web_rows(path: Path, lines: Iterator[str]) -> Iterator[Row]:
    """A server also logs connections that never asked for a URL. They are no reads."""
    without_url = 0
    for number, line in enumerate(lines, 1):
        if entry := _WEB_LINE.match(line.lstrip()):
            if request := _WEB_REQUEST.fullmatch(entry[2]):
                yield number, request[1], entry[1], "", 1
            else:
                without_url += 1
        elif line.strip():
            raise BadInputError(f"{path}, line {number}: not in the common or combined log format")
    if without_url:
        _log.warning("%s: skipped lines that ask for no URL: %d", path, without_url)


def _table_rows(table: Table, options: LogOptions) -> Iterator[Row]:
    key_at = table.header.index(column_name(options.key_column or "sensor"))
    time_at = _column(table, "time", options.time_column)
    node_at = _column(table, "node", options.node_column)
    count_at = _column(table, "count", options.count_column)
    date_at = table.header.index("date") if "date" in table.header else None
    used = (key_at, time_at, node_at, count_at)
    refuse_repeats(table, [table.header[at] for at in used if at is not None])
    for line, cells in table.rows:
        time = None if time_at is None else cells[time_at]
        if time and not time.isdigit():
            of_day = date_at not in (None, time_at) and ":" in time[:3]
            time = f"{cells[date_at or 0]} {time}" if of_day else table.number(time)
        node = "" if node_at is None else from_text(cells[node_at])
        count = 1 if count_at is None else _count(table, line, cells[count_at])
        yield line, from_text(cells[key_at]), time, node, count


def _column(table: Table, role: str, named: str | None) -> int | None:
    """Where an optional column is. One that the user named must be there."""
    name, place = column_name(named or role), f"{table.path}, line {table.header_line}"
    if name in table.header:
        return table.header.index(name)
    if named:
        hint = did_you_mean(name, table.header, cutoff=0)
        raise BadInputError(f"{place}: no {named!r} column for --{role}-column{hint}")
    for other in table.header:
        if _TIME_WORDS.search(other) if role == "time" else other.startswith(role):
            _log.warning("%s: %r is not read; --%s-column would name it", place, other, role)
            break
    return None


def _count(table: Table, line: int, cell: str) -> int:
    try:
        plain = cell if cell.isdigit() else table.number(cell)
        count = float(plain.replace(",", "") if THOUSANDS_OR_DECIMALS.fullmatch(plain) else plain)
    except ValueError:
        count = -1
    if table.delimiter != "," and THOUSANDS_OR_DECIMALS.fullmatch(cell):
        cause = "is ambiguous; write it with digits alone"
    elif 0 <= count <= MAX_ROW_READS and count % 1 == 0:
        return int(count)
    else:
        cause = f"is not a whole number from 0 to {MAX_ROW_READS}"
    raise BadInputError(f"{table.path}, line {line}: the count {cell!r:.60} {cause}")
