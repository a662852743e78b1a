"""Carries a plan out, under load."""

import random
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from math import inf
from pathlib import Path

from benchmarks.soak import network
from benchmarks.soak.checks import REUNION_SECONDS, disunity
from benchmarks.soak.fleet import QUIET, SENSORS, Fleet
from benchmarks.soak.plan import NODES, PARENT_OF, Blow, Round, Spell
from benchmarks.soak.record import Record
from edge_agent.errors import FreshedgeError
from freshedge.terminal import progress

_READ_EVERY_SECONDS, _SENSORS_A_READ = 0.1, 6
_SIGHT_EVERY_SECONDS = 0.5
_SURVEY_EVERY_SECONDS = 0.25
_PUSH_WAIT_SECONDS = 2
"""Behind a silent cut a node counts as connected, and the push would wait for it."""


def soak(rounds: Sequence[Round], seed: int, folder: Path) -> Record:
    """It ends early if the fleet does not come together after a round."""
    stop = threading.Event()
    with ExitStack() as stack, progress() as report:
        fleet = Fleet(folder, stack)
        pool = stack.enter_context(ThreadPoolExecutor(4 * len(NODES)))
        stack.callback(stop.set)
        load = [pool.submit(_read, fleet, node, seed, stop) for node in NODES]
        for decision in ("refresh", "replacement"):
            fleet.push(decision)
        load.append(pool.submit(_sight, fleet, stop))
        for done, faults in enumerate(rounds):
            report("soaking", done / len(rounds))
            began = time.monotonic()
            _inflict(fleet, faults, pool)
            if not _await_reunion(fleet):
                break
            _sleep_until(began + faults.seconds)
        stop.set()
        for work in load:
            work.result()
    fleet.record.ended = time.monotonic()
    return fleet.record


def _read(fleet: Fleet, node: str, seed: int, stop: threading.Event) -> None:
    draw = random.Random(f"{seed} {node}")
    while not stop.wait(_READ_EVERY_SECONDS):
        max_age_seconds = 0.5 if draw.random() < 0.1 else inf
        names = [name for name in SENSORS if max_age_seconds == inf or name not in QUIET.values()]
        fleet.read(node, draw.sample(names, _SENSORS_A_READ), max_age_seconds)


def _sight(fleet: Fleet, stop: threading.Event) -> None:
    while not stop.wait(_SIGHT_EVERY_SECONDS):
        for node in NODES:
            fleet.sight(node)


def _inflict(fleet: Fleet, faults: Round, pool: ThreadPoolExecutor) -> None:
    began = time.monotonic()
    running: list[Future[None]] = [
        pool.submit(_cut, fleet, faults.cut, is_silent=faults.is_cut_silent),
        pool.submit(_hang, fleet, faults.hang),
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


def _strike(fleet: Fleet, blow: Blow) -> None:
    time.sleep(blow.after_seconds or 0)
    fleet.kill(blow.node)
    fleet.sample_anew()
    time.sleep(blow.down_seconds)
    fleet.restart(blow.node)


def _cut(fleet: Fleet, spell: Spell, *, is_silent: bool) -> None:
    time.sleep(spell.at_seconds)
    parent = PARENT_OF[spell.node]
    with network.cut(fleet.hosts[spell.node], fleet.hosts[parent], is_silent=is_silent):
        began = time.monotonic()
        fleet.sample_anew()
        if any(read.status == "fresh" for read in fleet.read(spell.node, [QUIET[parent]], 0)):
            raise FreshedgeError(f"the cut of {spell.node}'s uplink has let a fetch through")
        _sleep_until(began + spell.seconds)
    fleet.record.spells["silent_cuts" if is_silent else "resets"] += 1


def _hang(fleet: Fleet, spell: Spell) -> None:
    time.sleep(spell.at_seconds)
    with fleet.sensors.hanging([name for name in SENSORS if SENSORS[name].node == spell.node]):
        time.sleep(spell.seconds)
    fleet.record.spells["hangs"] += 1


def _await_reunion(fleet: Fleet) -> bool:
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
