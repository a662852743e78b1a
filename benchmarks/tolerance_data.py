"""The recorded histories on which tolerance policies are measured."""

import csv
import gzip
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edge_agent.core.tolerance.goals import ToleranceGoals
from sim_harness.tolerance.true_values import TrueValues

_LONGEST_SILENCE_SECONDS = 3 * 3600


@dataclass(frozen=True)
class RecordedSite:
    """One folder's history and goals."""

    name: str
    sensors: list[str]
    goals: ToleranceGoals
    replayed: TrueValues
    """Each value holds until the sensor's next."""
    judged: TrueValues
    """The same, with the silences of over three hours as gaps."""

    @property
    def half(self) -> int:
        return self.replayed.epochs // 2


def read_site(folder: Path) -> RecordedSite:
    """Read `fleet.toml`, and `history.csv.gz` with `time` and a column for each sensor."""
    fleet = tomllib.loads((folder / "fleet.toml").read_text())
    step, sensors = fleet["epoch_seconds"], fleet["sensor"]
    with gzip.open(folder / "history.csv.gz", "rt") as file:
        header, *lines = csv.reader(file)
    table = np.array([[float(cell or "nan") for cell in line] for line in lines])
    times = table[:, 0]
    starts = np.arange(times[0] // step, times[-1] // step + 1) * step
    values, is_silent = [], []
    for sensor in sensors:
        column = table[:, header.index(sensor["name"])]
        at, known = times[~np.isnan(column)], column[~np.isnan(column)]
        last = np.searchsorted(at, starts, "right") - 1
        values.append(np.where(last >= 0, known[last], np.nan))
        is_silent.append(np.diff(at, append=times[-1])[last] > _LONGEST_SILENCE_SECONDS)
    goals = ToleranceGoals.of(
        [sensor["tolerance"] for sensor in sensors],
        [sensor.get("within_tolerance", 0.95) for sensor in sensors],
        step,
        [sensor["max_interval_seconds"] for sensor in sensors],
    )
    replayed = TrueValues(np.array(values), step, float(starts[0]))
    judged = replace(replayed, values=np.where(is_silent, np.nan, replayed.values))
    return RecordedSite(folder.name, [one["name"] for one in sensors], goals, replayed, judged)
