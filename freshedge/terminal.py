"""The output of commands: progress on standard error, results on standard output."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from typing import TYPE_CHECKING

from edge_agent.formats.escaping import printable
from sim_harness.columns import CACHE_COLUMNS, FIGURE_COLUMNS
from sim_harness.progress import Progress

if TYPE_CHECKING:
    from edge_agent.core.cost import Figures
    from edge_agent.fleet.fleet import Fleet
    from edge_agent.policy.loading import PolicyPair

_BAR_AFTER_SECONDS = 0.5
_LINE_EVERY_SECONDS = 10.0


@contextmanager
def progress(clock: Callable[[], float] = time.monotonic) -> Iterator[Progress]:
    """A bar on a terminal, an occasional line in a log, and nothing for a quick job."""
    with (_bar if sys.stderr.isatty() else _lines)(clock) as report:
        yield report


@contextmanager
def _lines(clock: Callable[[], float]) -> Iterator[Progress]:
    due = clock() + _LINE_EVERY_SECONDS

    def report(doing: str, share: float) -> None:
        nonlocal due
        if clock() >= due:
            due = clock() + _LINE_EVERY_SECONDS
            print(f"{doing}: {share:.0%}", file=sys.stderr, flush=True)

    yield report


@contextmanager
def _bar(clock: Callable[[], float]) -> Iterator[Progress]:
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        # Rich would send the results to the bar's stream, even when they are piped elsewhere.
        redirect_stdout=sys.stdout.isatty(),
    )
    task, due = display.add_task("", total=1), clock() + _BAR_AFTER_SECONDS

    def report(doing: str, share: float) -> None:
        # A bar that once reached its end would stop its clock, though another stage follows.
        display.update(task, description=doing, completed=min(share, 0.999))
        if clock() >= due:
            display.start()

    try:
        yield report
    finally:
        if display.live.is_started:
            display.stop()


def print_json(document: object) -> None:
    """Print strict JSON. Dataclasses become objects, and numbers that are not finite, null."""
    print(json.dumps(_plain(document), allow_nan=False))


def _plain(value: object) -> object:
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """Print text in columns, the first `left` of them flush left. No cell is ever cut short."""
    from rich.cells import cell_len

    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [cell + gaps[at] if at < left else gaps[at] + cell for at, cell in enumerate(line)]
        print("  ".join(cells).rstrip())


def print_figures(by_label: Mapping[str, "Figures"], *, bounded: bool = False) -> None:
    """Print one row of figures for each policy: those of a cache, if it is `bounded`."""
    columns = CACHE_COLUMNS if bounded else FIGURE_COLUMNS
    print_table(
        ["policy", *(title for title, _ in columns.values())],
        (
            [label, *(format(getattr(row, key), form) for key, (_, form) in columns.items())]
            for label, row in by_label.items()
        ),
    )


def print_outcome(policies: "PolicyPair", fleet: "Fleet", figures: "Figures") -> None:
    """Print one run's figures, under the names of the policies that had a say in it."""
    if not fleet.is_bounded:
        print_figures({policies.refresh_spec: figures})
        return
    specs = [policies.refresh_spec] if fleet.items.slots.any() else []
    label = " + ".join(dict.fromkeys([*specs, policies.replacement_spec]))
    print_figures({label: figures}, bounded=True)
    tiers = ", ".join(f"{tier} {hits:,}" for tier, hits in figures.hits.items() if hits)
    print(f"\nAnswered by: {tiers or 'none'}. Evictions: {figures.evictions:,}.")
    if figures.traffic_mb or figures.mean_delay_seconds:
        delay = f"{figures.mean_delay_seconds:.4g} s"
        print(f"Traffic: {figures.traffic_mb:,.1f} MB. Mean delay: {delay}.")


def counted(number: int, plural: str) -> str:
    return f"{number:,} {plural.removesuffix('s') if number == 1 else plural}"
