"""The table that `--decisions` writes."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from edge_agent.formats.files import replacing
from edge_agent.formats.tables import as_text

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


OnDecision: TypeAlias = Callable[[Decision], object]


@contextmanager
def writing_decisions(path: Path) -> Iterator[OnDecision]:
    """Write decisions as CSV as they are made. The file appears once it is whole."""
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        write = csv.writer(text, lineterminator="\n").writerow
        write(Decision._fields)
        yield lambda row: write(
            (row.epoch, row.request, as_text(row.node), row.action, as_text(row.sensor))
        )
        text.detach()


def write_decisions(path: Path, decisions: Iterable[Decision]) -> None:
    """Write the decisions as CSV."""
    with writing_decisions(path) as write:
        for decision in decisions:
            write(decision)
