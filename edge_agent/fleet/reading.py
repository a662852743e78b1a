"""Reads a fleet file, and says where it is wrong."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from edge_agent.errors import BadInputError
from edge_agent.files import read_lines
from edge_agent.fleet.faults import FleetFaultError, Place
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import CostSpec, FleetSpec, NodeSpec, SensorSpec
from edge_agent.hints import did_you_mean
from edge_agent.tables import THOUSANDS_OR_DECIMALS, Table, find_table, from_text, refuse_repeats

_SECTIONS: dict[str, type[BaseModel]] = {"cost": CostSpec, "node": NodeSpec, "sensor": SensorSpec}
_NUMBER_ENDINGS = ("_j", "_mb", "_seconds", "_per_day", "scale", "offset")


def read_fleet(path: Path, *, to_serve: bool = False) -> Fleet:
    """The fleet that a TOML file describes. One that is `to_serve` needs every source."""
    lines = list(read_lines(path))
    try:
        document = tomllib.loads("".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BadInputError(f"{path}: not valid TOML: {error}") from None
    if not document:
        raise BadInputError(f"{path}: is empty; a fleet file lists nodes and sensors")
    table_path, table_lines = None, list[int]()
    try:
        spec = _validate(document, strict=True)
        if spec.sensors is not None:
            if spec.sensor:
                raise FleetFaultError(("sensors",), "give this or [[sensor]] tables, not both")
            table_path = path.parent / spec.sensors
            table_lines, document["sensor"] = _read_sensor_table(table_path)
            del document["sensors"]
            spec = _validate(document, strict=False)
        for number, sensor in enumerate(spec.sensor):
            if to_serve and sensor.source is None:
                raise FleetFaultError(("sensor", number), "needs a source to be served")
        return Fleet(spec, path)
    except FleetFaultError as fault:
        place = fault.place
        if table_path and place[0] == "sensor":
            where = f"{table_path}, line {table_lines[int(place[1])]}"
        else:
            where = f"{path}, line {line}" if (line := _line_of(lines, place)) else str(path)
        raise BadInputError(f"{where}: {_describe(document, place)}: {fault.cause}") from None


def node_number(fleet: Fleet, name: str | None) -> int:
    """The node that `--node` names, or the only one."""
    path, names = fleet.path, fleet.tree.names
    if name is None:
        if len(names) > 1:
            raise BadInputError(f"{path}: has {len(names)} nodes; say which, as --node {names[0]}")
        return 0
    if name not in names:
        hint = did_you_mean(name, names, cutoff=0)
        raise BadInputError(f"{path}: --node: no node is named {name!r}{hint}")
    return names.index(name)


def _validate(document: dict[str, Any], *, strict: bool) -> FleetSpec:
    try:
        return FleetSpec.model_validate(document, strict=strict)
    except ValidationError as error:
        # A misspelt key also leaves the right one missing, and is the better clue.
        fault = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    place = fault["loc"]
    if fault["type"] == "extra_forbidden":
        section = _SECTIONS[str(place[0])] if len(place) > 1 else FleetSpec
        cause = _unknown_key(str(place[-1]), section)
    elif fault["type"] == "missing":
        cause = "is required"
    elif fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] == "list_type" and len(place) > 1:
        cause = 'should be a list, such as ["barn", "shed"]'
    elif fault["type"] == "list_type":
        cause = f"write each one as a [[{place[-1]}]] table"
    elif fault["type"] == "model_type":
        cause = "should be a table"
    else:
        cause = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}"
    raise FleetFaultError(place, cause)


def _unknown_key(key: str, section: type[BaseModel]) -> str:
    homes: dict[str, type[BaseModel]] = {"": FleetSpec, **_SECTIONS}
    for name, other in homes.items():
        if key in other.model_fields and key not in _SECTIONS:
            home = f"in a {name} table" if name else "at the top, before any table"
            return f"unknown key here; it belongs {home}"
    return f"unknown key{did_you_mean(key, section.model_fields, cutoff=0)}"


def _read_sensor_table(path: Path) -> tuple[list[int], list[dict[str, str]]]:
    """Each row's line number, and its cells that are not empty."""
    table, _ = find_table(path, read_lines(path), "name")
    if table is None:
        raise BadInputError(f"{path}, line 1: no header with a 'name' column")
    refuse_repeats(table, table.header)
    for key in filter(None, table.header):
        if key not in SensorSpec.model_fields:
            cause = _unknown_key(key, SensorSpec)
            raise BadInputError(f"{path}, line {table.header_line}: {key}: {cause}")
    numbered = list(table.rows)
    _refuse_ambiguous_numbers(table, numbered)
    return [line for line, _ in numbered], [
        {
            key: table.number(cell) if key.endswith(_NUMBER_ENDINGS) else from_text(cell)
            for key, cell in zip(table.header, cells, strict=False)
            if cell
        }
        for _, cells in numbered
    ]


def _refuse_ambiguous_numbers(table: Table, rows: list[tuple[int, list[str]]]) -> None:
    """`1,500` is clear only between semicolons, and `1.500` only if no number has a comma."""
    numbers = [
        (line, key, cell)
        for line, cells in rows
        for key, cell in zip(table.header, cells, strict=False)
        if key.endswith(_NUMBER_ENDINGS)
    ]
    if not any("," in cell for _, _, cell in numbers):
        return
    unclear = "." if table.delimiter == ";" else ","
    for line, key, cell in numbers:
        if unclear in cell and THOUSANDS_OR_DECIMALS.fullmatch(cell):
            cause = f"{cell!r} is ambiguous; write numbers with no mark between thousands"
            raise BadInputError(f"{table.path}, line {line}: {key}: {cause}")


def _describe(document: dict[str, Any], place: Place) -> str:
    """A place in the user's words, such as `sensor 'silo': energy_j`."""
    if len(place) > 1 and isinstance(place[1], int):
        entry = document[str(place[0])][place[1]]
        name = entry.get("name") if isinstance(entry, dict) else None
        label = repr(name) if isinstance(name, str) else f"number {place[1] + 1}"
        return ": ".join(
            [f"{place[0]} {label}", *(key for key in place[2:] if isinstance(key, str))]
        )
    return ".".join(map(str, place))


def _line_of(lines: list[str], place: Place) -> int | None:
    """The line of the key at `place`, or of its table. tomllib keeps no positions."""
    table: Place = ()
    here: Place
    seen: dict[str, int] = {}
    found = None
    for number, line in enumerate(lines, 1):
        if inner := re.match(r"\s*\[\s*sensor\s*\.\s*([\w-]+)", line):
            table = here = ("sensor", seen.get("sensor", 0), inner[1])
        elif header := re.match(r"\s*(\[\[?)\s*([\w-]+)", line):
            name = header[2]
            seen[name] = seen.get(name, -1) + 1
            table = here = (name, seen[name]) if header[1] == "[[" else (name,)
        elif key := re.match(r"\s*[\"']?([\w-]+)[\"']?\s*=", line):
            here = (*table, key[1])
        else:
            continue
        if place[: len(here)] == here or (found is None and here[: len(place)] == place):
            found = number
    return found
