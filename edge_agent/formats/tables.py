"""Tables with a header, as people and spreadsheets save them."""

import csv
import logging
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from edge_agent.errors import BadInputError
from edge_agent.limits import MAX_LINE_CHARACTERS

MAX_CELL_CHARACTERS = 2**17
HEADER_SEARCH_LINES = 20
DELIMITERS = ",\t;|"
THOUSANDS_OR_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_UNMARKED = re.compile(r"[0-9]{4,}+(?:\.[0-9]+|-.*)?")
"""Most times: they have no mark between thousands and no decimal comma, or are ISO dates."""
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' \xa0\u202f\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")
# These are compiled on first use, which keeps a node's start short.
_TOTAL = (
    r"(grand |sub ?)?total(s|e|es|t)?|sum(me|ma)?|gesamt(summe|ergebnis)?|ergebnis|totaal|razem"
    r"|celkem|итого?|всего|合計|合计|总计|합계"
)
_UNIT = r"|-+|[mµun]?s|sec|seconds|J|J/d(ay)?|MB|UTC|\([^()]*\)|\[[^][]*\]"
_FIGURE = r"[-+\d.,eE' \xa0\u202f\u2019]*"
_WITH_DECIMALS = r"[-+]?[\d.,' \xa0\u202f\u2019]*([.,])\d+"

_log = logging.getLogger(__name__)


@dataclass
class Table:
    """A table's header, and its rows with their line numbers, each padded to the header."""

    path: Path
    header: list[str]
    header_line: int
    delimiter: str
    rows: Iterator[tuple[int, list[str]]]
    decimal_mark: str | None = None
    """As the user stated it, or as `learn_decimal_mark` found it."""

    def number(self, cell: str) -> str:
        """The cell as Python writes numbers, if its commas and spaces can mean only one thing.

        Semicolons between cells are the sign of a locale in which `1,500` is one and a half.
        """
        if _UNMARKED.fullmatch(cell):
            return cell
        cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
        if THOUSANDS_OR_DECIMALS.fullmatch(cell):
            if self.decimal_mark and self.decimal_mark not in cell:
                return cell[:-4] + cell[-3:]
            if "." in cell or not (self.decimal_mark or self.delimiter == ";"):
                return cell
        if _DECIMAL_COMMA.fullmatch(cell):
            return cell.replace(",", ".")
        if grouped := _GROUPED.fullmatch(cell):
            return cell.replace(grouped[1], "").replace(",", ".")
        return cell

    def learn_decimal_mark(self, cells: Iterable[str]) -> None:
        """Take the mark that all clear numbers agree on, to read those like `1,500` by it."""
        marks = {
            found[1]
            for cell in cells
            if (found := re.fullmatch(_WITH_DECIMALS, cell))
            and not THOUSANDS_OR_DECIMALS.fullmatch(cell)
            and cell.count(found[1]) == 1
        }
        if not self.decimal_mark and len(marks) == 1 and (marks, self.delimiter) != ({"."}, ";"):
            (self.decimal_mark,) = marks

    def check_lengths(self, line: int, cells: list[str], columns: Iterable[int]) -> None:
        """Raise if a row's cell in one of these columns is too long."""
        for at in columns:
            if len(cells[at]) > MAX_CELL_CHARACTERS:
                column = f"{self.header[at]:.200}" or f"column {at + 1}"
                cause = f"a cell has at most {MAX_CELL_CHARACTERS:,} characters"
                raise BadInputError(f"{self.path}, line {line}: {column}: {cause}")

    def pass_over_total(self, line: int) -> None:
        """Say that a line is left out as a spreadsheet's row of totals."""
        _log.warning("%s, line %d: left out as a row of totals", self.path, line)


def looks_like_total(cells: Iterable[str]) -> bool:
    """Whether a row has a word such as `Total`, and after it nothing but numbers."""
    label, *others = filter(None, cells)
    is_total = re.fullmatch(_TOTAL, label.rstrip(": ").lower())
    return bool(is_total) and all(re.fullmatch(_FIGURE, cell) for cell in others)


def column_name(cell: str) -> str:
    """A header cell in the form in which columns are compared."""
    return re.sub(r"[\s_-]+", "_", cell.strip().casefold())


def find_table(path: Path, lines: Iterator[str], column: str) -> tuple[Table | None, Iterator[str]]:
    """The table whose header has `column`, if the file holds one; else all the lines back.

    Titles, blank lines and a `sep=` line above the header are passed over.
    """
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    top = list(islice(lines, HEADER_SEARCH_LINES))
    for index, line in enumerate(top):
        delimiter = max(DELIMITERS, key=line.count)
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            continue
        header = [column_name(cell) for cell in cells]
        # Further down, a line with numbers is a row that happens to hold the column's name.
        if column_name(column) in header and not (index and any(map(str.isdigit, header))):
            body = _rows(path, chain(top[index + 1 :], lines), delimiter, cells, index + 1)
            rows = chain(
                _unless_units(path, islice(body, 1), header.index(column_name(column))), body
            )
            return Table(path, header, index + 1, delimiter, rows), iter(())
    return None, chain(top, lines)


def refuse_repeats(table: Table, columns: Collection[str]) -> None:
    """Raise if one of these columns stands twice in the header."""
    for name in columns:
        if name and table.header.count(name) > 1:
            raise BadInputError(f"{table.path}, line {table.header_line}: two {name!r} columns")


def _unless_units(
    path: Path, rows: Iterable[tuple[int, list[str]]], name_at: int
) -> Iterator[tuple[int, list[str]]]:
    """Loggers and spreadsheets put a row of units below the header. It has no name."""
    for line, cells in rows:
        lacks_name = len(cells) > 1 and not cells[name_at].strip("-")
        if lacks_name and all(re.fullmatch(_UNIT, cell) for cell in cells):
            _log.warning("%s, line %d: left out as a row of units", path, line)
        else:
            yield line, cells


def _rows(
    path: Path, lines: Iterable[str], delimiter: str, header: list[str], skipped: int
) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=delimiter != "\t")
    first_line, width = skipped + 1, len(header)
    header = [cell.strip() for cell in header]
    try:
        for row in reader:
            cells = [*map(str.strip, row)]
            if len(cells) != width:
                if any(cells[width:]):
                    cause = f"{len(cells)} cells, but the header has {width}"
                    raise BadInputError(f"{path}, line {first_line}: {cause}")
                cells = cells[:width] + [""] * (width - len(cells))
            last_line = skipped + reader.line_num
            # Tab-separated logs hold raw quotes, so only here does one that never closes show.
            if last_line > first_line and any("\t" in cell and "\n" in cell for cell in cells):
                raise csv.Error("a quote is never closed")
            # Tables that were joined end to end repeat their header.
            if any(cells) and (cells != header or width == 1):
                yield first_line, cells
            first_line = last_line + 1
    except csv.Error as error:
        raise BadInputError(f"{path}, line {first_line}: broken quoting ({error})") from None


def as_text(name: str) -> str:
    """A name as a cell that no spreadsheet runs as a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def from_text(cell: str) -> str:
    """The name that `as_text` wrote."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
