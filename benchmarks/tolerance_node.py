"""What 10,000 sensors with a tolerance cost a real daemon, over the same fleet without.

Three daemons run in turn, each with a state folder, HTTP sensors, every default and no readers.
`without` has no tolerances, holds a sample of each sensor, and fetches nothing. `steady` starts
from a state in which every sensor has been learned, and their next samples are evenly spread.
`new` starts with no state, and is measured until every sensor has had its first sample.
"""

import argparse
import asyncio
import json
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

import numpy as np
import tomli_w

from benchmarks.soak.daemons import Daemon
from benchmarks.soak.sensors import Sensors, serving_sensors
from edge_agent.core.tolerance.tracker import ToleranceTracker
from edge_agent.daemon.generation.generation import Generation
from edge_agent.daemon.node.node import build_node
from edge_agent.daemon.persistence.checkpointer import checkpointing
from edge_agent.daemon.runtime.clock import SystemClock, wall_ms
from edge_agent.daemon.samples import Sample, checked_forecasts
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.loading import load_policies
from edge_agent.protocols.driver import Reply
from sim_harness.simulation.fleet_file import free_addresses

NODE, TOLERANCE = "gateway", 0.3
LEARNED_SAMPLES = 200
_LOOK_SECONDS = 0.25
_PATIENCE_SECONDS = 600

Figures = dict[str, float]


def write_fleet(folder: Path, sensors: Sensors, count: int, **keys: float) -> Path:
    """The sensors' paths begin with the folder's name, so no two runs share one."""
    grpc, http = map(str, free_addresses(2))
    tables = [
        {"name": f"sensor{n}", "source": f"{sensors.url}/{folder.name}{n}", **keys}
        for n in range(count)
    ]
    folder.mkdir()
    document = {"node": [{"name": NODE, "grpc": grpc, "http": http}], "sensor": tables}
    (path := folder / "fleet.toml").write_text(tomli_w.dumps(document))
    return path


async def write_state(path: Path, interval_seconds: float) -> None:
    """That of a node which has run for long, and holds a sample of every sensor."""
    node = build_node(read_fleet(path), 0, load_policies(None), SystemClock())
    async with checkpointing(node, path.with_name(NODE)):
        generation, now = node.current.generation, node.clock.now()
        sample = Sample(Reply(b"0"), now, generation.epoch_at(now), wall_ms(), run=1, serial=0)
        if len(generation.tracking.samples):
            sample = generation.tracking.take(0, sample)
            _learn(generation, interval_seconds)
        for item in generation.topology.item_of_row:
            forecasts = checked_forecasts(sample.forecasts)
            generation.take(item, [replace(sample, forecasts=forecasts)])
            generation.update_planner(item)
    await node.close()


def _learn(generation: Generation, interval_seconds: float) -> None:
    """Give every sensor what one random walk teaches, and spread their next samples."""
    tracker, schedule = generation.tracking.tracker, generation.planner.schedule
    first, now = np.array([0]), generation.clock.now()
    teacher = ToleranceTracker(tracker.goals.take(first), tracker.policy)
    walk = np.random.default_rng(0).normal(0, TOLERANCE / 2, LEARNED_SAMPLES).cumsum()
    for left, value in zip(range(LEARNED_SAMPLES, 0, -1), walk - walk[-1], strict=True):
        teacher.sampled(first, np.array([value]), now - schedule.origin - left * interval_seconds)
    for name, array in tracker.arrays().items():
        array[:] = teacher.arrays()[name]
    schedule.interval_seconds[:] = interval_seconds
    schedule.due_at[:] = now + np.linspace(0, interval_seconds, len(schedule.due_at))


def measure(
    path: Path, sensors: Sensors, settling_seconds: float, is_done: Callable[[float, int], bool]
) -> Figures:
    """Run a daemon until `is_done` says so of the seconds and samples since it has settled."""

    def samples() -> int:
        return sum(map(len, list(sensors.taken.values())))

    sensors.taken.clear()
    with Daemon(path, NODE) as daemon:
        _wait_until_ready(daemon, f"http://{read_fleet(path).http_address(0)}/readyz")
        time.sleep(settling_seconds)
        began, cpu_seconds = time.monotonic(), daemon.cpu_seconds()
        before, resident_mib = samples() if settling_seconds else 0, list[float]()
        while not resident_mib or not is_done(time.monotonic() - began, samples() - before):
            time.sleep(_LOOK_SECONDS)
            daemon.check_running()
            resident_mib.append(daemon.resident_mib())
        seconds = time.monotonic() - began
        return {
            "seconds": round(seconds, 1),
            "samples_a_second": round((samples() - before) / seconds, 1),
            "percent_of_a_core": round(100 * (daemon.cpu_seconds() - cpu_seconds) / seconds, 2),
            "median_mb": round(float(np.median(resident_mib)) * 2**20 / 1e6, 1),
            "most_mb": round(max(resident_mib) * 2**20 / 1e6, 1),
        }


def _wait_until_ready(daemon: Daemon, url: str) -> None:
    deadline, direct = time.monotonic() + _PATIENCE_SECONDS, build_opener(ProxyHandler({}))
    while time.monotonic() < deadline:
        daemon.check_running()
        try:
            direct.open(url, timeout=_PATIENCE_SECONDS).close()
        except OSError:
            time.sleep(_LOOK_SECONDS)
        else:
            return
    raise SystemExit("the daemon never became ready")


def run(
    folder: Path, count: int, interval_seconds: float, seconds: float, settling_seconds: float
) -> dict[str, Figures]:
    """The figures of each daemon, and what the steady one takes more than the one without."""
    figures = {}
    with serving_sensors() as sensors:
        for name, keys in {"without": {}, "steady": {"tolerance": TOLERANCE}}.items():
            path = write_fleet(folder / name, sensors, count, **keys)
            asyncio.run(write_state(path, interval_seconds))
            figures[name] = measure(path, sensors, settling_seconds, lambda s, _: s >= seconds)
        path = write_fleet(folder / "new", sensors, count, tolerance=TOLERANCE)
        figures["new"] = measure(path, sensors, 0, lambda s, n: n >= count or s > _PATIENCE_SECONDS)
    figures["steady_over_without"] = {
        key: round(figures["steady"][key] - figures["without"][key], 2)
        for key in ("percent_of_a_core", "median_mb")
    }
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=10_000)
    parser.add_argument("--interval", type=float, default=900, help="seconds between samples")
    parser.add_argument("--seconds", type=float, default=20, help="for which each is measured")
    parser.add_argument("--settling", type=float, default=11, help="seconds before that")
    flags = parser.parse_args()
    if min(flags.sensors, flags.interval, flags.seconds, flags.settling) <= 0:
        parser.error("every number must be above 0")
    with TemporaryDirectory(prefix="freshedge-") as folder:
        figures = run(Path(folder), flags.sensors, flags.interval, flags.seconds, flags.settling)
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
