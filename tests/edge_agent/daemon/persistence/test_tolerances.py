"""What was learned of sensors with a tolerance, through restarts and reloads."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from edge_agent.daemon.storage.database import Database
from edge_agent.policy.tolerance import FixedIntervalRule
from tests.daemons import until, write_fleet
from tests.edge_agent.daemon.persistence.test_checkpointer import JANUARY_2026, Machine

HEAT = {"path": "room", "extract": "/t", "tolerance": 0.3}
DOOR = {"path": "room", "extract": "/open", "tolerance": 0}
CHANGES = {
    "none": ({"a": HEAT}, [2], False),
    "renamed": ({"first": {}, "b": HEAT}, [2], False),
    "another tolerance": ({"a": HEAT | {"tolerance": 1}}, [2], True),
    "another tolerance, asleep": ({"a": HEAT | {"tolerance": 1, "sleeps": True}}, [2], False),
    "another source": ({"a": HEAT | {"path": "hall"}}, [0], True),
    "another extract": ({"a": HEAT | {"extract": "/open"}}, [0], True),
    "another scale": ({"a": HEAT | {"scale": 2}}, [0], True),
    "a new view": ({"door": DOOR, "a": HEAT}, [0, 2], True),
    "a shorter max interval": ({"a": HEAT | {"max_interval_seconds": 60}}, [2], True),
}


@pytest.fixture
def machine(tmp_path, sensor):
    sensor.set("room", {"t": 21.5, "open": False})
    return Machine(tmp_path / "state")


def order(node):
    now = node.clock.now()
    return node.fetcher.refresh(node.planner.order_due(now), node.epochs.epoch, now)


async def sample_twice(machine, node):
    """Leaves the next sample due in 600 s."""
    node.policies.swap(FixedIntervalRule(600))
    for _ in range(2):
        machine.wait(600)
        await asyncio.gather(*order(node))


def learned(node):
    return node.current.generation.tracking.tracker.arrays()


def due_in(node):
    return node.planner.schedule.due_at[-1] - node.clock.now()


@pytest.mark.parametrize("by", ["reload", "restart"])
@pytest.mark.parametrize(("sensors", "samples", "is_due"), CHANGES.values(), ids=CHANGES)
async def test_what_is_kept_of_a_changed_sensor(fleet, machine, by, sensors, samples, is_due):
    def outcome(node):
        return learned(node)["samples"].tolist(), due_in(node)

    async with machine.running(path := fleet({"a": HEAT})) as node:
        await sample_twice(machine, node)
        head = path.read_text().partition("[[sensor]]")[0]
        path.write_text(head + "".join(fleet(sensors).read_text().partition("[[sensor]]")[1:]))
        if by == "reload":
            await node.reloader.reload()
            assert outcome(node) == (samples, -np.inf if is_due else 600)
    async with machine.running(path) as node:
        assert outcome(node) == (samples, -np.inf if is_due else 600)


async def test_without_its_tolerance_a_sensor_goes_by_its_max_interval(fleet, machine):
    async with machine.running(fleet({"a": HEAT})) as node:
        await sample_twice(machine, node)
    async with machine.running(
        fleet({"a": {"path": "room", "max_interval_seconds": "1h"}})
    ) as node:
        machine.wait(600)
        await asyncio.gather(*order(node))
        assert due_in(node) == 3600


async def test_a_fetch_that_spans_a_reload_teaches_the_new_tracker(fleet, machine, sensor):
    async with machine.running(fleet({"a": HEAT})) as node:
        await sample_twice(machine, node)
        sensor.hold("room")
        machine.wait(600)
        order(node)
        await node.reloader.reload()
        sensor.release("room")
        await asyncio.gather(*node.current.generation.flights.all_running().values())
        assert (learned(node)["samples"].tolist(), due_in(node)) == ([3], 600)


@pytest.mark.parametrize("epoch_seconds", [1, 7])
async def test_a_kill_loses_nothing_that_was_saved(fleet, machine, sensor, epoch_seconds):
    sensors = {"absent": HEAT | {"extract": "/absent"}, "door": DOOR, "a": HEAT}
    async with machine.running(fleet(sensors), killed=True) as node:
        await sample_twice(machine, node)
        await machine.checkpointer.save()
        before, forecast = learned(node), node.cache.entries[2].forecast
    machine.wait(100)
    for _ in range(2):
        async with machine.running(fleet(sensors, epoch_seconds=epoch_seconds)) as node:
            np.testing.assert_equal(learned(node), before)
            assert (due_in(node), order(node)) == (500, [])
            assert list(node.cache.entries[2].forecast) == list(forecast)


async def test_only_sensors_that_had_a_sample_are_written(fleet, machine):
    async with machine.running(fleet({"a": HEAT, "b": {"tolerance": 1}})) as node:
        await node.reader.read(["a"])
    with closing(sqlite3.connect(machine.file)) as connection:
        assert connection.execute("SELECT name FROM tolerances").fetchall() == [("a",)]


async def test_a_loop_of_crashes_does_not_repeat_a_fetch(fleet, machine, sensor):
    path = fleet({"a": HEAT | {"timeout_seconds": 60}})
    sensor.hold("room")
    for _ in range(4):
        machine.wait(10)
        async with machine.running(path, killed=True) as node:
            order(node)
            await until(lambda: sensor.hits["room"])
            assert bool(node.current.generation.flights.all_running()) == (due_in(node) < 0)
    assert (sensor.hits["room"], due_in(node)) == (1, 270)


@pytest.mark.parametrize("is_set_at_once", [True, False])
async def test_the_time_of_a_reboot_counts_whatever_the_wall_clock_said(
    fleet, machine, is_set_at_once
):
    async with machine.running(path := fleet({"a": HEAT})) as node:
        await sample_twice(machine, node)
        booted_at = JANUARY_2026 + machine.clock.now() + 200
    machine.reboot(booted_at if is_set_at_once else 0, uptime=50, wall_is_set=is_set_at_once)
    machine.clock.epoch_origin = -machine.booted_at
    async with machine.running(path) as node:
        machine.booted_at, machine.wall_is_set = booted_at, True
        await machine.checkpointer.save()
        tracker_now = machine.clock.now() - machine.clock.epoch_origin
        assert (due_in(node), tracker_now - learned(node)["sampled_at"][0]) == (350, 250)


async def test_arrays_of_another_kind_start_afresh_and_wake_nothing(fleet, machine):
    async with machine.running(path := fleet({"a": HEAT})) as node:
        await sample_twice(machine, node)
    with closing(Database(machine.folder)) as database:
        (header,) = database.read()["node"]
        header.facts["tolerance_columns"][-1][0] = "of_another_release"
        database.write({"node": [header]}, whole=False)
    async with machine.running(path) as node:
        assert (learned(node)["samples"].tolist(), due_in(node)) == ([0], 600)


async def test_a_tolerance_is_read_from_format_3(tmp_path, machine):
    """In the fixture `warm` has had one sample, and its next is due in 600 s."""
    machine.folder.mkdir()
    shutil.copy(Path(__file__).with_name("format-3.sqlite"), machine.file)
    warm = {"name": "warm", "source": "http://127.0.0.1:38245/warm", "tolerance": 0.3}
    machine.clock.move_to(115)
    async with machine.running(write_fleet(tmp_path / "fleet.toml", [warm])) as node:
        assert (due_in(node), node.cache.entries[0].value.json) == (590, "21.5")
