"""The fleet on which a history is judged: the user's, if any, with all that it lacks proposed."""

import logging
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from math import inf, nan
from typing import NamedTuple

import numpy as np

from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec, SensorSpec
from sim_harness.comparison.history.tolerances import Basis, propose_tolerance
from sim_harness.histories.history import History, some_of

_log = logging.getLogger(__name__)
_STEPS_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)
_MOST_STEPS = 60_000


class ProposedFleet(NamedTuple):
    """A fleet in which each sensor of a history has a tolerance."""

    fleet: Fleet
    bases: dict[str, Basis]
    """Where each of those tolerances comes from, by the sensor's name."""
    is_new: bool
    """Whether the user gave no fleet."""


def parse_tolerances(flags: Sequence[str]) -> dict[str, float]:
    """What `--tolerance` states, by name or pattern."""
    stated = {}
    for flag in flags:
        name, _, value = flag.rpartition("=")
        try:
            tolerance = float(value)
        except ValueError:
            tolerance = nan
        if not (name.strip() and 0 <= tolerance < inf):
            raise BadInputError(
                f"--tolerance: {flag!r:.200} is not a name and a number from 0, as in kitchen=0.5"
            )
        stated[name.strip()] = tolerance
    return stated


def propose_fleet(
    history: History, given: Fleet | None, stated: Mapping[str, float]
) -> ProposedFleet:
    """A `stated` tolerance outranks the fleet's, and that outranks a proposed one."""
    sensors = list(given.sensors) if given else []
    by_series = _by_series(history, stated)
    named = {found.name for sensor in sensors if (found := history.find(sensor.name))}
    node = given.tree.names[given.tree.root] if given and given.spec.node else None
    others = [series for series in history.series if series.name not in named]
    sensors += [
        SensorSpec(name=series.name, node=node)
        for series in others
        if series.name in by_series or not series.is_attribute
    ]
    if unread := [one.name for one in others if one.is_attribute and one.name not in by_series]:
        note = "%s: attributes are passed over unless --tolerance names them: %s"
        _log.warning(note, history.path, some_of(unread))
    bases: dict[str, Basis] = {}
    for number, sensor in enumerate(sensors):
        if series := history.find(sensor.name):
            tolerance, bases[sensor.name] = by_series.get(series.name, sensor.tolerance), "given"
            if tolerance is None:
                tolerance, bases[sensor.name] = propose_tolerance(series)
            sensors[number] = sensor.model_copy(update={"tolerance": tolerance})
    if given:
        return ProposedFleet(given.changed(sensor=sensors), bases, is_new=False)
    spec = FleetSpec(epoch_seconds=_step_seconds(history), sensor=sensors)
    return ProposedFleet(Fleet(spec), bases, is_new=True)


def _by_series(history: History, stated: Mapping[str, float]) -> dict[str, float]:
    """A later name or pattern outranks an earlier one."""
    tolerances = {}
    for name, tolerance in stated.items():
        is_pattern = "*" in name and not history.find(name)
        found = [one for one in history.series if is_pattern and fnmatchcase(one.name, name)]
        for series in found or [history.named(name, "--tolerance")]:
            tolerances[series.name] = tolerance
    return tolerances


def _step_seconds(history: History) -> int:
    """As short as the busiest sensor's usual interval, unless that makes too many steps."""
    usual = [np.median(np.diff(one.seconds)) for one in history.series if len(one.seconds) > 1]
    fitting = [step for step in _STEPS_SECONDS if step <= 1.1 * min(usual, default=60)]
    least = (history.last_seconds - history.first_seconds) / _MOST_STEPS
    coarse = next((step for step in _STEPS_SECONDS if step >= least), _STEPS_SECONDS[-1])
    return max([*fitting, coarse])
