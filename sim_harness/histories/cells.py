"""A history's cells as numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from math import inf, nan

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.tolerance.values import tracked_value
from edge_agent.errors import BadInputError
from edge_agent.formats.tables import THOUSANDS_OR_DECIMALS, Table

EMPTY = inf
"""Stands for a cell that says nothing. No value is infinite."""

_NO_NUMBER = frozenset({"null", "none", "undefined", "na", "n/a", "#n/a", "-", "--"})
_WITH_UNIT = re.compile(r"([-+]?\d[\d.,]*+)\s?([°%µ℃℉A-Za-z][^\s\d]{0,7}[23]?)")
_MOST_REMEMBERED = 100_000
_MARK_SAMPLE = 200


class CellNumbers(dict[str, float]):
    """The number of each cell: its value, a code for text, NaN for a gap, or `EMPTY`."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.texts: dict[float, str] = {}
        """What each code stands for."""

    def of_column(self, lines: Sequence[int], cells: Sequence[str]) -> Floats:
        """The numbers of some cells."""
        if self.table.decimal_mark != ",":
            with suppress(ValueError):
                numbers = np.array(cells, float)
                return np.where(np.isfinite(numbers), numbers, nan)
        if len(self) > _MOST_REMEMBERED:
            self.clear()
        try:
            return np.fromiter(map(self.__getitem__, cells), float, len(cells))
        except KeyError as error:
            (cell,) = error.args
            raise BadInputError(
                f"{self.table.path}, line {lines[cells.index(cell)]}: the value {cell!r} is"
                " ambiguous; give --decimal-mark , or --decimal-mark ."
            ) from None

    def learn_decimal_mark(self, columns: Sequence[Sequence[str]]) -> None:
        """Take the mark from these columns, unless it is known."""
        if not self.table.decimal_mark and any("," in "".join(cells) for cells in columns):
            distinct = (list(dict.fromkeys(cells))[:_MARK_SAMPLE] for cells in columns)
            self.table.learn_decimal_mark(cell.strip() for cells in distinct for cell in cells)
            self.clear()

    def __missing__(self, cell: str) -> float:
        text = cell.strip()
        plain = self.table.number(text.replace("\u2212", "-"))
        if "," in plain and THOUSANDS_OR_DECIMALS.fullmatch(plain):
            raise KeyError(cell)
        value = tracked_value(plain)
        if value and value.is_code and (value := tracked_value(text)) and text:
            self.texts[value.number] = text
        self[cell] = number = EMPTY if not text else value.number if value else nan
        return number

    def as_measured(self, numbers: Floats) -> tuple[Floats, dict[float, str], str]:
        """One sensor's numbers, the texts of its codes, and the unit that its cells name.

        Grafana writes `21.5 °C`, and many programs `null` or `NA` for a number that is missing.
        """
        distinct, which = np.unique(numbers, return_inverse=True)
        places = np.flatnonzero(np.isin(distinct, list(self.texts))).tolist()
        texts = {at: self.texts[distinct.item(at)] for at in places}
        found = {at: _WITH_UNIT.fullmatch(text) for at, text in texts.items()}
        missing = [at for at, text in texts.items() if text.lower() in _NO_NUMBER]
        units = {match[2] if match else "" for at, match in found.items() if at not in missing}
        if len(units) > 1 or "" in units or len(missing) == np.count_nonzero(~np.isnan(distinct)):
            return numbers, {distinct.item(at): text for at, text in texts.items()}, ""
        for at, match in found.items():
            value = tracked_value(self.table.number(match[1])) if match else None
            distinct[at] = value.number if value and not value.is_code else nan
        return distinct[which], {}, "".join(units)
