"""A history's tables, some thousands of rows at a time. InfluxDB writes several to a file."""

import csv
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import NamedTuple

from edge_agent.errors import BadInputError
from edge_agent.formats.tables import (
    DELIMITERS,
    HEADER_SEARCH_LINES,
    column_name,
    looks_like_total,
)
from edge_agent.limits import MAX_LINE_CHARACTERS
from sim_harness.logs.history_signs import time_column

_log = logging.getLogger(__name__)
_CHUNK_CELLS = 2**14
_LEAST_CHUNK_ROWS = 512
_DIGIT = re.compile(r"\d")
_NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(eq=False)
class TableHeader:
    """A table's header, with what stands next to it."""

    line: int
    cells: list[str]
    delimiter: str
    time_at: int
    groups: Sequence[str] = ()
    """InfluxDB's `#group` row."""
    units: Sequence[str] = ()
    has_rows: bool = field(default=False, init=False)


class TableColumns(NamedTuple):
    """Some rows of a table, by column. Their cells may have spaces at the end."""

    header: TableHeader
    lines: Sequence[int]
    columns: list[tuple[str, ...]]


def read_columns(path: Path, lines: Iterator[str], time_name: str | None) -> Iterator[TableColumns]:
    """All the rows that have a time, in the file's order."""
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    top = list(islice(lines, HEADER_SEARCH_LINES))
    header = _first_header(path, top, time_name)
    tables = _Tables(path, header, time_name)
    for numbers, rows in _chunks(path, chain(top[header.line :], lines), header):
        header = tables.header
        if set(map(len, rows)) == {len(header.cells)}:
            columns = list(zip(*rows, strict=True))
            times = columns[header.time_at]
            if min(times) >= "0" and max(times) < ":":
                header.has_rows = True
                yield TableColumns(header, numbers, columns)
                continue
        yield from tables.row_by_row(numbers, rows)


def _first_header(path: Path, top: list[str], time_name: str | None) -> TableHeader:
    groups: list[str] = []
    for number, line in enumerate(top, 1):
        delimiter = max(DELIMITERS, key=line.count)
        try:
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            continue
        if row[:1] == ["#group"]:
            groups = row
        elif header := _as_header(number, row, delimiter, time_name):
            header.groups = groups
            return header
    shown = [(n, line.strip()) for n, line in enumerate(top, 1) if line.strip()]
    if not shown:
        raise BadInputError(f"{path}: holds no values")
    number, line = next((one for one in shown if not one[1].startswith("#")), shown[0])
    raise BadInputError(
        f"{path}, line {number}: no {time_name or 'time'!r} column beside others in {line!r:.120};"
        " a history is a CSV table with a header, and --time-column names its column of times"
    )


def _as_header(line: int, row: list[str], delimiter: str, name: str | None) -> TableHeader | None:
    cells = [cell.strip() for cell in row]
    time_at = time_column([column_name(cell) for cell in cells], name)
    if time_at is None or sum(map(bool, cells)) < 2:
        return None
    # A title such as `Date,2024-05-01` is no header.
    if sum(map(bool, cells)) == 2 and re.search(r"\d[-/.:]\d+[-/.:]\d", "".join(cells)):
        return None
    return TableHeader(line, cells, delimiter, time_at)


def _chunks(
    path: Path, lines: Iterator[str], header: TableHeader
) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """Rows, and the line on which each starts."""
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    size = max(_CHUNK_CELLS // len(header.cells), _LEAST_CHUNK_ROWS)
    while True:
        first, rows = header.line + reader.line_num + 1, list[list[str]]()
        try:
            rows.extend(islice(reader, size))
        except csv.Error as error:
            line = _starts(first, rows)[-1]
            raise BadInputError(f"{path}, line {line}: broken quoting ({error})") from None
        if not rows:
            return
        stop = header.line + reader.line_num + 1
        yield range(first, stop) if stop - first == len(rows) else _starts(first, rows)[:-1], rows


def _starts(first: int, rows: list[list[str]]) -> list[int]:
    return list(accumulate((1 + "".join(row).count("\n") for row in rows), initial=first))


class _Tables:
    """Sorts out rows that are not all plain: headers, notes, units, totals and short ones."""

    def __init__(self, path: Path, header: TableHeader, time_name: str | None) -> None:
        self.header = header
        self._path, self._time_name = path, time_name
        self._groups: list[str] = []

    def row_by_row(self, numbers: Sequence[int], rows: list[list[str]]) -> Iterator[TableColumns]:
        runs: dict[TableHeader, tuple[list[int], list[list[str]]]] = {}
        for line, row in zip(numbers, rows, strict=True):
            header, width = self.header, len(self.header.cells)
            has_time = header.time_at < len(row) and _DIGIT.search(row[header.time_at])
            may_be_header = not header.has_rows or not has_time or "time" in row or "_time" in row
            if (may_be_header or row[0].startswith("#")) and self._is_no_data(line, row, has_time):
                continue
            if any(cell.strip() for cell in row[width:]):
                cause = f"{len(row)} cells, but the header has {width}"
                raise BadInputError(f"{self._path}, line {line}: {cause}")
            header.has_rows = True
            lines, kept = runs.setdefault(header, ([], []))
            lines.append(line)
            kept.append(row[:width] + [""] * (width - len(row)))
        for header, (lines, kept) in runs.items():
            yield TableColumns(header, lines, list(zip(*kept, strict=True)))

    def _is_no_data(self, line: int, row: list[str], has_time: object) -> bool:
        header, cells = self.header, [cell.strip() for cell in row]
        if not any(cells) or (cells[0].startswith("#") and not (has_time and header.time_at)):
            self._groups = cells if cells[:1] == ["#group"] else self._groups
        elif cells[0] in ("#datatype", "#default") or cells == header.cells:
            pass
        elif has_time and any(map(_NUMBER.fullmatch, cells)):
            return False
        elif other := _as_header(line, cells, header.delimiter, self._time_name):
            self.header, other.groups, self._groups = other, self._groups, []
        elif has_time:
            return False
        elif not header.has_rows and not any(map(_NUMBER.fullmatch, cells)) and not header.units:
            header.units = cells
            _log.warning("%s, line %d: left out as a row of units", self._path, line)
        elif looks_like_total(cells):
            _log.warning("%s, line %d: left out as a row of totals", self._path, line)
        elif not any(cells[header.time_at : header.time_at + 1]):
            raise BadInputError(f"{self._path}, line {line}: the time is missing")
        else:
            return False
        return True
