"""The table that `--decisions` writes."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from edge_agent.files import replacing
from edge_agent.tables import as_text

Action: TypeAlias = Literal["refresh", "fetch", "evict", "bypass"]


class Decision(NamedTuple):
    """A refresh ordered at the end of an epoch, or a fetch made for the request at a position.

    `node` is the node that asked the sensor, and `sensor` the first sensor of the item. Within an
    epoch the fetches come first, by position, and then the refreshes, by item. An `evict` or
    `bypass` follows the fetch or refresh that caused it, if any, and names the node that made it.
    """

    epoch: int
    request: int | None
    node: str
    action: Action
    sensor: str


def write_decisions(path: Path, decisions: Iterable[Decision]) -> None:
    """Write the decisions as CSV."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(Decision._fields)
        writer.writerows(
            row._replace(node=as_text(row.node), sensor=as_text(row.sensor)) for row in decisions
        )
        text.detach()
