"""The names of a history's series, from the columns that tell them apart."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from edge_agent.fleet.spelling import as_typed
from edge_agent.formats.tables import column_name, from_text
from sim_harness.histories.layouts import FIELD, MEASUREMENT, SENSOR, TAGS, UNIT
from sim_harness.logs.history_signs import VALUE_COLUMNS

_PLAIN_FIELD = re.compile(r"(mean|median|last|first|min|max)(_value)?")
_UNIT_IN_NAME = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]{1,12})[)\]]")
_TAG = re.compile(r"((?:\\.|[^\\,=])+)=((?:\\.|[^\\,])*)")
_NO_UNIT = ("state", "units")
"""Measurements under which Home Assistant files entities without a unit."""


class SeriesKey(NamedTuple):
    """What tells one series from the others."""

    parts: tuple[tuple[str, str], ...]
    """The measurement, the tags and the field, each after what it is."""
    entity: str = ""
    """Home Assistant's name, if it has one. The only part is then the field."""


class SeriesName(NamedTuple):
    """What a series is called."""

    name: str
    parts: tuple[str, ...]
    is_attribute: bool = False


def key_of(cells: Mapping[str, str], column: str) -> tuple[SeriesKey, str]:
    """The key and the unit of a column's values in the rows with these key cells."""
    cells = {role: as_typed(from_text(cell.strip())) for role, cell in cells.items()}
    for name, value in _TAG.findall(cells.pop(TAGS, "")):
        cells[column_name(name)] = re.sub(r"\\(.)", r"\1", value)
    field, unit = cells.pop(FIELD, from_text(column)), cells.pop(UNIT, "")
    measurement = cells.pop(MEASUREMENT, "")
    if entity := cells.get("entity_id"):
        if "." not in entity and cells.get("domain"):
            entity = f"{cells['domain']}.{entity}"
        is_unit = _is_plain(field) and not measurement.endswith((entity, *_NO_UNIT))
        return SeriesKey(((FIELD, field),), entity), unit or measurement * is_unit
    if in_name := _UNIT_IN_NAME.fullmatch(field):
        unit = unit or in_name[2]
    parts = {MEASUREMENT: measurement, **cells, FIELD: field}
    return SeriesKey(tuple((role, part) for role, part in parts.items() if part)), unit


def names_of(rows: Mapping[SeriesKey, int]) -> dict[SeriesKey, SeriesName]:
    """Names for the series with so many rows. Parts that all of them share are left out."""
    others = [key for key in rows if not key.entity]
    uses = Counter(part for key in others for part in key.parts)
    shared = {part for part, count in uses.items() if count == len(others)}
    names = {key: _name(key, shared) for key in others}
    repeats = Counter(name.name for name in names.values())
    for key, name in names.items():
        if repeats[name.name] > 1:
            names[key] = name._replace(name=",".join(map("=".join, key.parts)))
    entities: dict[str, list[SeriesKey]] = {}
    for key in rows:
        if key.entity and not key.parts[0][1].endswith("_str"):
            entities.setdefault(key.entity, []).append(key)
    for entity, keys in entities.items():
        # InfluxDB holds `on` as a state and as the value 1, and a number only as a value.
        plain = [key for key in keys if _is_plain(key.parts[0][1])]
        state = max(plain, key=lambda key: (rows[key], key.parts[0][1] == "state"), default=None)
        for key in keys:
            parts = (*entity.split(".", 1), *([] if key == state else [key.parts[0][1]]))
            names[key] = SeriesName(".".join(parts), parts, state not in (None, key))
    return {key: names[key] for key in rows if key in names}


def _name(key: SeriesKey, shared: set[tuple[str, str]]) -> SeriesName:
    telling = [(role, part) for role, part in key.parts if role != FIELD or not _is_plain(part)]
    telling = telling or list(key.parts)
    own = [(role, part) for role, part in telling if (role, part) not in shared or role == SENSOR]
    if not own:
        own = telling[-1:] if telling[-1][0] == FIELD else telling
    parts = [part for _, part in telling]
    if len(parts) == 1 and (in_name := _UNIT_IN_NAME.fullmatch(parts[0])):
        parts = [in_name[1]]
    return SeriesName(".".join(part for _, part in own), tuple(parts))


def _is_plain(field: str) -> bool:
    """Whether a field's name says only that it holds the values."""
    return column_name(field) in VALUE_COLUMNS or bool(_PLAIN_FIELD.fullmatch(field))
