"""The workload that `--fleet`, `--capacity` and `--lifetime` make of a log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf
from pathlib import Path

from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import LONE_NODE, Fleet
from edge_agent.fleet.loading import read_fleet
from edge_agent.fleet.schema import NodeSpec
from sim_harness.logs.options import LogOptions
from sim_harness.logs.reading import open_workload
from sim_harness.progress import Progress
from sim_harness.streamed_workload import StreamedWorkload
from sim_harness.workload import Workload

_log = logging.getLogger(__name__)


def read_cache_workload(
    log: Path,
    fleet_path: Path | None,
    capacity: int | None,
    lifetime_seconds: float | None,
    options: LogOptions,
    progress: Progress,
) -> Workload:
    """What `open_cache_workload` gives, in memory."""
    with open_cache_workload(log, fleet_path, capacity, lifetime_seconds, options, progress) as one:
        return one.whole()


@contextmanager
def open_cache_workload(
    log: Path,
    fleet_path: Path | None,
    capacity: int | None,
    lifetime_seconds: float | None,
    options: LogOptions,
    progress: Progress,
) -> Iterator[StreamedWorkload]:
    """A capacity bounds every leaf of a fleet, and without a fleet it makes a plain cache."""
    if lifetime_seconds is not None and fleet_path:
        raise BadInputError("--lifetime: with --fleet, set lifetime_seconds in the fleet file")
    if lifetime_seconds is not None and not lifetime_seconds >= 0:
        raise BadInputError(f"--lifetime: should be 0 or more, not {lifetime_seconds:g}")
    given = read_fleet(fleet_path) if fleet_path else None
    given = given.with_capacity(capacity) if given and capacity else given
    with open_workload(log, given, options, progress) as workload:
        fleet = workload.fleet
        if given and any(sensor.tolerance is not None for sensor in given.sensors):
            _log.warning(
                "%s: a request log has no values, so sensors with a tolerance are sampled at their"
                " max_interval_seconds; judging a tolerance needs --history",
                log,
            )
        if capacity and not given:
            fleet = plain_cache(fleet, capacity, lifetime_seconds)
        elif lifetime_seconds is not None:
            fleet = fleet.changed(lifetime_seconds=lifetime_seconds)
        yield replace(workload, fleet=fleet)


def plain_cache(fleet: Fleet, capacity: int, lifetime_seconds: float | None = None) -> Fleet:
    """A log's own fleet as one bounded node, with no refreshes, and no lifetimes unless given."""
    return fleet.changed(
        node=[NodeSpec(name=LONE_NODE, refreshes_per_epoch=0, capacity=capacity)],
        lifetime_seconds=inf if lifetime_seconds is None else lifetime_seconds,
    )
