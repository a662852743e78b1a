"""A comparison on generated values, for the demo."""

from pathlib import Path

import numpy as np

from edge_agent.core.refresh.budget import SECONDS_PER_DAY
from edge_agent.policy.loading import default_tolerance_actor
from sim_harness.comparison.history.measuring import compare_history
from sim_harness.comparison.history.proposals import propose_fleet
from sim_harness.comparison.history.results import HistoryComparison
from sim_harness.histories.history import History, Series
from sim_harness.progress import Progress, silent
from sim_harness.tolerance.generators import generate

DAYS = 14

_STEP_SECONDS = 300
_SENSORS = {
    "living-room": ("room", 0.3, "°C"),
    "garden": ("weather", 0.5, "°C"),
    "bathroom-humidity": ("bursts", 2, "%"),
    "window-light": ("light", 50, "lx"),
    "flower-bed": ("soil", 2, "%"),
}
"""The kind of generator, the tolerance and the unit of each."""


def compare_example(progress: Progress = silent) -> HistoryComparison:
    """The shipped policy on a few sensors that report every five minutes."""
    random = np.random.default_rng(0)
    seconds = np.arange(0.0, DAYS * SECONDS_PER_DAY, _STEP_SECONDS)
    series = [
        Series(name, seconds, size * generate(kind, random, len(seconds), _STEP_SECONDS), unit=unit)
        for name, (kind, size, unit) in _SENSORS.items()
    ]
    history = History(Path("generated"), series, seconds[0], seconds[-1])
    fleet = propose_fleet(history, None, {name: size for name, (_, size, _) in _SENSORS.items()})
    return compare_history(history, fleet, default_tolerance_actor(), progress)
