"""`freshedge check`."""

import json
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from edge_agent.errors import FreshedgeError
from edge_agent.formats.escaping import printable
from freshedge.options import JsonFlag
from freshedge.terminal import counted, print_json, print_table, progress

if TYPE_CHECKING:
    from edge_agent.fleet.fleet import Fleet
    from edge_agent.sources.probe import ProbeResult

_SHOWN_CHARACTERS = 200
_SHOWN_WARNINGS = 20


def check(
    path: Annotated[Path, Argument(metavar="FLEET", help="The fleet file.")],
    probe: Annotated[
        bool, Option("--probe", help="Fetch each sensor once, from this machine.")
    ] = False,
    node: Annotated[
        str | None,
        Option("--node", metavar="NAME", help="Check this node's secrets, and probe only it."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Validate a fleet file, and with --probe try its sensors."""
    from edge_agent.fleet.loading import node_number, read_fleet
    from edge_agent.sources import probe as probing
    from edge_agent.sources.credentials import sources_of

    fleet = read_fleet(path, to_serve=probe)
    items = [item for item, spec in enumerate(fleet.item_specs) if spec.source]
    sourceless = len(fleet.item_specs) - len(items)
    summary = {"nodes": len(fleet.nodes), "sensors": len(fleet.sensors), "sources": len(items)}
    if node is not None or len(fleet.nodes) == 1:
        number = node_number(fleet, node)
        items = [item for item in items if fleet.items.node[item] == number]
        sources_of(fleet, items)
    with progress() as report:
        findings = probing.probe(fleet, items, report) if probe else []
    warnings = _goal_warnings(fleet)
    if as_json:
        probes = {"probes": findings} if probe else {}
        print_json({**summary, **probes, **({"warnings": warnings} if warnings else {})})
    else:
        counts = ", ".join(counted(n, word) for word, n in summary.items())
        print(f"{printable(str(path))} is valid: {counts}")
        if sourceless:
            print(f"It can be replayed but not served: sensors without a source: {sourceless:,}")
        for warning in warnings[:_SHOWN_WARNINGS]:
            print(f"Warning: {printable(warning)}")
        if len(warnings) > _SHOWN_WARNINGS:
            print(f"There are {len(warnings):,} warnings in all; --json shows them.")
        if findings:
            print_table(["sensor", "result", "delay", "value"], map(_row, findings), left=4)
    if failed := sum(finding.error is not None for finding in findings):
        raise FreshedgeError(f"{failed:,} of {len(findings):,} sensors gave no value")


def _goal_warnings(fleet: "Fleet") -> list[str]:
    from edge_agent.fleet.goals import goal_conflict

    lifetimes, items = fleet.sensor_lifetime_seconds.tolist(), fleet.sensor_item.tolist()
    return [
        f"sensor {sensor.name!r}: {conflict}"
        for sensor, item, lifetime_seconds in zip(fleet.sensors, items, lifetimes, strict=True)
        if fleet.items.max_interval_seconds[item] < inf
        and (conflict := goal_conflict(fleet.items, item, lifetime_seconds))
    ]


def _row(finding: "ProbeResult") -> list[str]:
    delay = f"{finding.delay_seconds * 1000:,.0f} ms"
    if finding.error is not None:
        return [finding.sensor, "error", delay, finding.error]
    value = json.dumps(finding.value, ensure_ascii=False)
    if len(value) > _SHOWN_CHARACTERS:
        value = f"{value[:_SHOWN_CHARACTERS]}... (--json shows all)"
    return [finding.sensor, "ok", delay, f"{value} ({finding.note})" if finding.note else value]
