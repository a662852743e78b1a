"""From a log to a workload: rows in order of time, cut into epochs."""

import logging
from array import array
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from edge_agent.core.arrays import Floats, Ints
from edge_agent.errors import BadInputError
from edge_agent.files import read_lines
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec
from edge_agent.limits import MAX_LOG_EPOCHS
from sim_harness.logs.formats import Row, read_rows
from sim_harness.logs.names import FleetNames, LogNames, UnknownNameError
from sim_harness.logs.options import LogOptions
from sim_harness.logs.times import Times
from sim_harness.progress import Progress, silent
from sim_harness.workload import Requests, Workload

_log = logging.getLogger(__name__)
_NO_OPTIONS = LogOptions()


def read_workload(
    log: Path, fleet: Fleet | None, options: LogOptions = _NO_OPTIONS, progress: Progress = silent
) -> Workload:
    """The demand in a log. Without a fleet, one node has a default sensor for each key."""
    names = FleetNames(fleet) if fleet else LogNames()
    epoch_seconds = (fleet.spec if fleet else FleetSpec()).epoch_seconds
    times = Times(log, options.time_format)
    text = read_lines(log, partial(progress, f"reading {log.name}"))
    rows = read_rows(log, text, options, fleet.sensor_number if fleet else ())
    line, sensor, node, count = _columns(log, rows, names, times, options.skip_unknown)
    if not count.any():
        raise BadInputError(f"{log}: holds no requests")
    seconds = times.seconds(epoch_seconds) if times else np.arange(len(count)) * epoch_seconds
    order = _serving_order(seconds)
    order = order[count[order] > 0]
    seconds = seconds[order]
    epoch = _epochs(seconds, epoch_seconds)
    if not epoch[-1] - epoch[0] < MAX_LOG_EPOCHS:
        raise BadInputError(
            f"{log}, lines {line[order[0]]} and {line[order[-1]]}: "
            f"{seconds[-1] - seconds[0]:.6g} s apart, more than {MAX_LOG_EPOCHS:,} epochs of "
            f"{epoch_seconds:g} s; mend the time, raise epoch_seconds or give --time-format"
        )
    fleet, sensor, node = names.settle(sensor[order].astype(np.int64), node[order].astype(np.int64))
    since_start = np.maximum(seconds - epoch[0] * epoch_seconds, (epoch - epoch[0]) * epoch_seconds)
    requests = Requests(
        (epoch - epoch[0]).astype(np.int64),
        since_start,
        node,
        sensor,
        count[order].astype(np.int64),
    )
    return Workload(fleet, requests, int(requests.epoch[-1]) + 1)


def _columns(
    log: Path, rows: Iterable[Row], names: FleetNames | LogNames, times: Times, skip_unknown: bool
) -> tuple[Ints, Ints, Ints, Ints]:
    """Each row's line, sensor, node and count. A skipped row stays, with a count of 0."""
    packed = array("i")
    skipped, first_skip = 0, ""
    for line, key, time, node, count in rows:
        if time is not None:
            times.add(line, time)
        if not key:
            raise BadInputError(f"{log}, line {line}: the sensor is missing")
        try:
            packed.extend((line, *names.numbers(key, node), count))
        except UnknownNameError as unknown:
            if not skip_unknown:
                raise BadInputError(
                    f"{log}, line {line}: {unknown} (--skip-unknown skips such reads)"
                ) from None
            skipped, first_skip = skipped + count, first_skip or f"line {line}: {unknown}"
            packed.extend((line, 0, 0, 0))
        except ValueError as error:
            raise BadInputError(f"{log}, line {line}: {error}") from None
    lines, sensors, nodes, counts = np.frombuffer(packed, np.intc).reshape(-1, 4).T
    if skipped and not counts.any():
        raise BadInputError(f"{log}: every read was skipped, the first on {first_skip}")
    if skipped:
        _log.warning("%s: reads skipped: %d, the first on %s", log, skipped, first_skip)
    return lines, sensors, nodes, counts


def _serving_order(seconds: Floats) -> Ints:
    """By time. Equal times keep the file's order, from its end if it runs newest first."""
    steps = np.diff(seconds)
    # Servers write a request as it ends, so even an ordered log has a few steps the other way.
    if seconds[0] > seconds[-1] and np.count_nonzero(steps < 0) > 9 * np.count_nonzero(steps > 0):
        return len(seconds) - 1 - seconds[::-1].argsort(kind="stable")
    return seconds.argsort(kind="stable")


def _epochs(seconds: Floats, epoch_seconds: float) -> Floats:
    """In binary, 0.3 / 0.1 is just under 3. The nudge is as large as such an error can get."""
    with np.errstate(over="ignore", invalid="ignore"):
        epochs = np.clip(seconds / epoch_seconds, -1e300, 1e300)
    whole: Floats = np.floor(epochs + np.abs(epochs) * 2 * np.finfo(float).eps)
    return whole
