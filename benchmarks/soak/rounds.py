"""Carries a plan out, under load."""

import random
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from math import inf
from pathlib import Path

from benchmarks.soak import network
from benchmarks.soak.checks import REUNION_SECONDS, disunity, transfer_limit_seconds
from benchmarks.soak.fleet import LARGE, QUIET, SENSORS, SMALL, SoakFleet
from benchmarks.soak.plan import NODES, PARENT_OF, Blow, Round, Slowdown, Spell, first_edited
from benchmarks.soak.record import Read, SoakRecord, Transfer
from edge_agent.errors import FreshedgeError
from freshedge.terminal import progress

_READ_EVERY_SECONDS, _SENSORS_A_READ = 0.1, 6
_READ_EDITED_EVERY_SECONDS = 0.25
_SIGHT_EVERY_SECONDS = 0.5
_SURVEY_EVERY_SECONDS = 0.25
_SLOW_BEFORE_SAMPLE_SECONDS = 2.5
"""The fault is a slow link, and not one that slows down in the middle of a burst."""
_PUSH_WAIT_SECONDS = 2
"""Behind a silent cut a node counts as connected, and the push would wait for it."""


def soak(rounds: Sequence[Round], seed: int, folder: Path) -> SoakRecord:
    """It ends early if the fleet does not come together after a round."""
    stop = threading.Event()
    with ExitStack() as stack, progress() as report:
        fleet = SoakFleet(folder, stack, first_edited(seed))
        pool = stack.enter_context(ThreadPoolExecutor(6 * len(NODES)))
        stack.callback(stop.set)
        load = [pool.submit(_read, fleet, node, seed, stop) for node in NODES]
        load += [pool.submit(_read_edited, fleet, node, seed, stop) for node in NODES]
        for decision in ("refresh", "replacement"):
            fleet.push(decision)
        # The large samples are held from the start, or they would look like a leak.
        for slowdown in filter(None, (faults.slowdown for faults in rounds)):
            fleet.sample_large(slowdown.owner, slowdown.size_bytes)
        load.append(pool.submit(_sight, fleet, stop))
        for done, faults in enumerate(rounds):
            report("soaking", done / len(rounds))
            began = time.monotonic()
            _inflict(fleet, faults, pool)
            if not _await_reunion(fleet):
                break
            _sleep_until(began + faults.seconds)
            if faults.slowdown:
                _slow_down(fleet, faults.slowdown, pool)
                if not _await_reunion(fleet):
                    break
        stop.set()
        for work in load:
            work.result()
    fleet.record.ended = time.monotonic()
    return fleet.record


def _read(fleet: SoakFleet, node: str, seed: int, stop: threading.Event) -> None:
    draw = random.Random(f"{seed} {node}")
    while not stop.wait(_READ_EVERY_SECONDS):
        max_age_seconds = 0.5 if draw.random() < 0.1 else inf
        names = [name for name in SENSORS if max_age_seconds == inf or name not in QUIET.values()]
        fleet.read(node, draw.sample(names, _SENSORS_A_READ), max_age_seconds)


def _read_edited(fleet: SoakFleet, node: str, seed: int, stop: threading.Event) -> None:
    draw = random.Random(f"{seed} {node} edited")
    while not stop.wait(_READ_EDITED_EVERY_SECONDS):
        fleet.read_edited(node, 0 if draw.random() < 0.2 else inf)


def _sight(fleet: SoakFleet, stop: threading.Event) -> None:
    while not stop.wait(_SIGHT_EVERY_SECONDS):
        for node in NODES:
            fleet.sight(node)


def _inflict(fleet: SoakFleet, faults: Round, pool: ThreadPoolExecutor) -> None:
    began = time.monotonic()
    running: list[Future[None]] = [
        pool.submit(_cut, fleet, faults.cut, is_silent=faults.is_cut_silent),
        pool.submit(_hang, fleet, faults.hang),
        *(pool.submit(_reload, fleet, node, faults) for node in NODES),
    ]
    for at_seconds, decision, blow in faults.pushes:
        _sleep_until(began + at_seconds)
        if blow and blow.after_seconds is not None:
            running.append(pool.submit(_strike, fleet, blow))
        fleet.push(decision, _PUSH_WAIT_SECONDS)
        if blow and blow.after_seconds is None:
            running.append(pool.submit(_strike, fleet, blow))
    for fault in running:
        fault.result()


def _strike(fleet: SoakFleet, blow: Blow) -> None:
    time.sleep(blow.after_seconds or 0)
    fleet.kill(blow.node)
    fleet.sample_anew()
    time.sleep(blow.down_seconds)
    fleet.restart(blow.node)


def _cut(fleet: SoakFleet, spell: Spell, *, is_silent: bool) -> None:
    time.sleep(spell.at_seconds)
    parent = PARENT_OF[spell.node]
    with network.cut(fleet.hosts[spell.node], fleet.hosts[parent], is_silent=is_silent):
        began = time.monotonic()
        fleet.sample_anew()
        if any(read.status == "fresh" for read in fleet.read(spell.node, [QUIET[parent]], 0)):
            raise FreshedgeError(f"the cut of {spell.node}'s uplink has let a fetch through")
        _sleep_until(began + spell.seconds)
    fleet.record.spells["silent_cuts" if is_silent else "resets"] += 1


def _hang(fleet: SoakFleet, spell: Spell) -> None:
    time.sleep(spell.at_seconds)
    with fleet.sensors.hanging([name for name in SENSORS if SENSORS[name].node == spell.node]):
        time.sleep(spell.seconds)
    fleet.record.spells["hangs"] += 1


def _reload(fleet: SoakFleet, node: str, faults: Round) -> None:
    time.sleep(faults.reload_at_seconds[node])
    fleet.reload(node, faults.edited)


def _slow_down(fleet: SoakFleet, slowdown: Slowdown, pool: ThreadPoolExecutor) -> None:
    owner, far, size_bytes = slowdown
    hosts = fleet.hosts[owner], fleet.hosts[far]
    # With an earlier sample at hand, the far node does not ask for what it is being pushed.
    fleet.read(far, [LARGE[owner]])
    connections, small_reads = network.connections(*hosts), list[Read]()
    with network.throttle(*hosts):
        time.sleep(_SLOW_BEFORE_SAMPLE_SECONDS)
        began = time.monotonic()
        fleet.sample_large(owner, size_bytes)
        arrival = pool.submit(_await_large, fleet, slowdown)
        while not arrival.done():
            small_reads.append(_read_small(fleet, slowdown))
            wait([arrival], _SURVEY_EVERY_SECONDS)
        arrived_at = arrival.result()
        seconds = (arrived_at or time.monotonic()) - began
        stayed_up = bool(connections) and connections <= network.connections(*hosts)
    way = f"{owner} to {far}"
    transfer = Transfer(way, size_bytes, seconds, arrived_at is not None, stayed_up, small_reads)
    fleet.record.transfers.append(transfer)


def _await_large(fleet: SoakFleet, slowdown: Slowdown) -> float | None:
    """When the far node first served the latest large sample, if it did in time."""
    name = LARGE[slowdown.owner]
    latest = len(fleet.sensors.taken[name]) - 1
    deadline = time.monotonic() + transfer_limit_seconds(slowdown.size_bytes)
    while time.monotonic() < deadline:
        for read in fleet.read(slowdown.far, [name]):
            if read.number is not None and read.number >= latest:
                return read.ended
        time.sleep(_SURVEY_EVERY_SECONDS)
    return None


def _read_small(fleet: SoakFleet, slowdown: Slowdown) -> Read:
    """A call that fails is noted too."""
    node, name, began = slowdown.far, SMALL[slowdown.owner], time.monotonic()
    reads = fleet.read(node, [name], max_age_seconds=0)
    failed = Read(node, name, began, time.monotonic(), 0, "failed", False, None, None, None)
    return reads[0] if reads else failed


def _await_reunion(fleet: SoakFleet) -> bool:
    healed_at = time.monotonic()
    while True:
        survey = fleet.survey(healed_at)
        cause = disunity(fleet.record, survey)
        if not cause or survey.ended > healed_at + REUNION_SECONDS:
            fleet.record.surveys.append(survey)
            return not cause
        time.sleep(_SURVEY_EVERY_SECONDS)


def _sleep_until(at: float) -> None:
    time.sleep(max(at - time.monotonic(), 0))
