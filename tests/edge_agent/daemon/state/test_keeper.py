import shutil
import sqlite3
from contextlib import asynccontextmanager, closing
from pathlib import Path

import numpy as np
import pytest

from edge_agent.core.memory import OF_SAMPLE, SEARCH_HISTORY, recall
from edge_agent.daemon.clock import SimulatedClock
from edge_agent.daemon.health import health_pages
from edge_agent.daemon.node import Node
from edge_agent.daemon.reload import reload_fleet
from edge_agent.daemon.rollout.rollout import Caller
from edge_agent.daemon.rollout.shelf import RUNNING
from edge_agent.daemon.state import changes
from edge_agent.daemon.state.database import Record
from edge_agent.daemon.state.keeper import keeping_state
from edge_agent.daemon.state.moments import Moment, this_moment
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.fleet.reading import read_fleet
from edge_agent.policy.loading import load_policies
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNAVAILABLE
from tests.daemons import constant_policy, write_fleet

JANUARY_2026 = 1_767_225_600.0
ONE_WATT = {"joules_per_day": 86_400}


class Machine:
    """A gateway whose clocks a test sets, and whose daemon it can kill."""

    def __init__(self, folder):
        self.folder, self.file = folder, folder / "state.sqlite"
        self.boots, self.keeper = 0, None
        self.reboot(booted_at=JANUARY_2026, uptime=100)

    def reboot(self, booted_at, uptime, wall_is_set=True):
        self.boots += 1
        self.booted_at, self.wall_is_set, self.clock = booted_at, wall_is_set, SimulatedClock()
        self.clock.move_to(uptime)

    def wait(self, seconds):
        self.clock.move_to(self.clock.now() + seconds)

    def moment(self, clock):
        return Moment(str(self.boots), clock.now(), self.booted_at + clock.now(), self.wall_is_set)

    @asynccontextmanager
    async def running(self, path, *, killed=False):
        node = Node(read_fleet(path), 0, load_policies(["index", "lru"]), self.clock)
        as_killed = self.folder.with_name("as-killed")
        async with keeping_state(node, self.folder, self.moment) as self.keeper:
            node.fetcher.listen()
            try:
                yield node
                if killed:
                    async with self.keeper._saving:
                        shutil.copytree(self.folder, as_killed)
            finally:
                await node.let_go()
                await node.close()
        if killed:
            shutil.rmtree(self.folder)
            as_killed.rename(self.folder)


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "state")


async def push(node, model):
    await node.rollout.outcomes(await node.rollout.push(model, b"", Caller("ada")), 60)


async def read(node, name="a", max_age=np.inf):
    return (await node.reader.read([name], max_age))[0]


def held(node, name="a"):
    """The status and age of a sensor's sample, with no fetch."""
    answer = node.reader.held(name, np.inf)
    return answer.status, answer.entry and node.clock.now() - answer.entry.sample.taken_at


async def drain(machine, node):
    """Read for as long as the budget allows."""
    while True:
        machine.wait(1e-6)
        if (await read(node, max_age=0)).status != STATUS_FRESH:
            return


async def save_a_sample_aged_ten(machine, path):
    async with machine.running(path) as node:
        await read(node)
        machine.wait(10)


async def test_within_a_boot_ages_are_exact_whatever_the_wall_clock_did(fleet, machine):
    await save_a_sample_aged_ten(machine, path := fleet({"a": {}}))
    machine.wait(20)
    machine.booted_at += 9_999
    async with machine.running(path) as node:
        assert held(node) == (STATUS_FRESH, 30)
        assert node.planner.sampled_epoch.tolist() == [node.counts.epoch - 30]


@pytest.mark.parametrize(
    ("booted_at", "wall_is_set", "expected"),
    [
        (JANUARY_2026 + 130, True, (STATUS_FRESH, 35)),
        (JANUARY_2026 + 113, False, (STATUS_STALE, 18)),
        (JANUARY_2026 - 500, True, (STATUS_STALE, 15)),
        (0, False, (STATUS_STALE, 15)),
    ],
    ids=["a good clock", "the last run's date", "a clock that is behind", "1970"],
)
async def test_after_a_reboot_only_a_known_age_is_fresh(
    fleet, machine, booted_at, wall_is_set, expected
):
    await save_a_sample_aged_ten(machine, path := fleet({"a": {}}))
    machine.reboot(booted_at, 5, wall_is_set)
    async with machine.running(path) as node:
        assert held(node) == expected


async def test_a_clock_that_is_set_late_ages_only_the_restored_samples(fleet, machine):
    await save_a_sample_aged_ten(machine, path := fleet({"a": {}, "b": {}}))
    machine.reboot(0, 5, wall_is_set=False)
    async with machine.running(path) as node:
        await read(node, "b")
    async with machine.running(path) as node:
        assert held(node) == (STATUS_STALE, 15)
        for booted_at, age in [(130, 35), (140, 45), (120, 45)]:
            machine.booted_at, machine.wall_is_set = JANUARY_2026 + booted_at, True
            await machine.keeper.save()
            assert (held(node), held(node, "b")) == ((STATUS_FRESH, age), (STATUS_FRESH, 0))


def test_this_machine_knows_that_it_has_not_rebooted():
    clock = SimulatedClock()
    earlier = this_moment(clock)
    clock.move_to(3)
    assert this_moment(clock)._replace(wall=0).seconds_since(earlier) == 3


@pytest.mark.parametrize(("wall_is_set", "fetches"), [(True, 15), (False, 5)])
async def test_a_budget_refills_only_for_time_known_to_have_passed(
    fleet, machine, sensor, wall_is_set, fetches
):
    async with machine.running(path := fleet({"a": ONE_WATT})) as node:
        await read(node)
    machine.reboot(JANUARY_2026 + 110, 5, wall_is_set)
    async with machine.running(path) as node:
        await drain(machine, node)
    assert sensor.hits["a"] == 1 + fetches


async def test_a_crash_loop_never_overspends_a_full_bucket(fleet, machine, sensor):
    async with machine.running(path := fleet({"a": ONE_WATT})):
        machine.wait(29)
    for burst in (1, 5, 2, 1):
        async with machine.running(path, killed=True) as node:
            for _ in range(burst):
                machine.wait(1e-6)
                assert (await read(node, max_age=0)).status == STATUS_FRESH
    for _ in range(2):
        async with machine.running(path, killed=True) as node:
            await drain(machine, node)
    assert 15 <= sensor.hits["a"] <= 30


async def test_a_long_pause_and_a_back_off_outlast_a_crash(fleet, machine, sensor):
    sensor.set("dead", b"", status=500)
    path = fleet({"a": {"min_interval_seconds": 600}, "dead": {}})
    async with machine.running(path, killed=True) as node:
        await read(node, "dead")
        await read(node)
    async with machine.running(path) as node:
        await node.reader.read(["a", "dead"], 0)
    assert sensor.hits == {"a": 1, "dead": 1}


async def test_demand_comes_back_though_unread_items_were_not_written(fleet, machine):
    path = fleet({name: {"energy_j": 1e6} for name in ("timed", "once", "never")})
    async with machine.running(path, killed=True) as node:
        for step in range(40):
            await node.reader.read(["timed"] * (step % 5 == 0) + ["once"] * (step == 3))
            machine.wait(1)
            node.end_epoch(node.counts.epoch)
            if step % 2:
                await machine.keeper.save()
        await read(node, "timed")
        node.end_epoch(node.counts.epoch)
        await machine.keeper.save()
        before = recall(node.planner, np.arange(3), OF_SAMPLE + SEARCH_HISTORY)
    assert 5 in before["own_period"][0]
    async with machine.running(path) as node:
        after = recall(node.planner, np.arange(3))
    for name in before.keys() - {"level_at", "closed_until"}:
        np.testing.assert_allclose(after[name], before[name], atol=1e-9, err_msg=name)


async def test_an_idle_node_writes_nothing_and_a_busy_one_a_bounded_batch(
    fleet, machine, monkeypatch
):
    monkeypatch.setattr(changes, "MOST_DEMAND_ROWS", 2)
    async with machine.running(fleet({name: {"energy_j": 1e6} for name in "abc"})) as node:
        node.end_epoch(node.counts.epoch)
        machine.wait(1000)
        await machine.keeper.save()
        assert node.metrics.registry.get_sample_value("freshedge_state_saves_total") == 1
        following = changes.Changes(node)
        following.take(machine.moment(node.clock), whole=True, last=False)
        node.counts.count_own([0, 1, 2])
        node.end_epoch(node.counts.epoch)
        batches = [
            following.take(machine.moment(node.clock), whole=False, last=False) for _ in "123"
        ]
    assert [batch and batch.rows.tolist() for batch in batches] == [[0, 1], [2], None]


@pytest.mark.parametrize("by_reload", [False, True])
async def test_an_edited_fleet_keeps_what_still_applies(fleet, machine, sensor, by_reload):
    path = fleet({"a": {"energy_j": 2}, "b": {"energy_j": 3}, "gone": {}})
    async with machine.running(path, killed=True) as node:
        await node.reader.read(["a", "b", "gone"])
        text = path.read_text().replace('/b"', '/elsewhere"').replace("gone", "new")
        path.write_text(text.replace('name = "a"', 'name = "renamed"'))
        if by_reload:
            await reload_fleet(node)
        await machine.keeper.save()
    async with machine.running(path) as node:
        statuses = [held(node, name)[0] for name in ("renamed", "b", "new")]
        assert statuses == [STATUS_FRESH, STATUS_UNAVAILABLE, STATUS_UNAVAILABLE]
        assert node.planner.gate.budgets.spent_j.tolist() == [2, 3, 0]


async def test_a_stored_policy_is_vetted_again(fleet, machine):
    async with machine.running(path := fleet({"a": {}}), killed=True) as node:
        await node.rollout.shelf.store({RUNNING: [Record("refresh", {}, b"no model")]})
    async with machine.running(path) as node:
        assert node.policies.status.refresh == "index"
        assert "stored policy is unfit" in node.policies.status.fallback


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"not a database" * 99,
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b"a-payload", b"a-payl0ad"),
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
    ],
    ids=["garbage", "emptied", "cut short", "a flipped bit", "bad pages"],
)
async def test_a_damaged_file_is_kept_aside(fleet, machine, sensor, damage, caplog):
    sensor.set("a", "a-payload")
    await save_a_sample_aged_ten(machine, path := fleet({"a": {}, "b": ONE_WATT}))
    machine.file.write_bytes(damaged := damage(machine.file.read_bytes()))
    async with machine.running(path) as node:
        assert "kept as damaged-1.sqlite" in node.policies.status.state_fault
        assert held(node)[0] == (await read(node, "b")).status == STATUS_UNAVAILABLE
        await read(node)
    assert (machine.folder / "damaged-1.sqlite").read_bytes() == damaged
    assert "damaged" in caplog.text
    async with machine.running(path) as node:
        assert (held(node)[0], node.policies.status.state_fault) == (STATUS_FRESH, "")


@pytest.mark.parametrize("is_removed", [False, True])
async def test_a_file_that_is_lost_under_a_running_node_is_written_anew(fleet, machine, is_removed):
    async with machine.running(path := fleet({"a": {}}), killed=True) as node:
        await read(node)
        await push(node, constant_policy(1))
        if is_removed:
            machine.file.unlink()
        else:
            machine.file.write_bytes(b"not a database" * 99)
        await machine.keeper.save()
        assert bool(node.policies.status.state_fault) != is_removed
    async with machine.running(path) as node:
        assert (held(node)[0], node.policies.refresh.model) == (STATUS_FRESH, constant_policy(1))


async def test_a_newer_format_is_refused_untouched(fleet, machine):
    await save_a_sample_aged_ten(machine, path := fleet({"a": {}}))
    with closing(sqlite3.connect(machine.file)) as connection:
        connection.execute("PRAGMA user_version = 99")
    files = {file: file.read_bytes() for file in machine.folder.iterdir()}
    with pytest.raises(BadInputError, match=r"state\.sqlite: has format 99"):
        await save_a_sample_aged_ten(machine, path)
    assert {file: file.read_bytes() for file in machine.folder.iterdir()} == files


async def test_a_second_daemon_is_refused(fleet, machine):
    async with machine.running(path := fleet({"a": {}})):
        with pytest.raises(FreshedgeError, match="another daemon"):
            await save_a_sample_aged_ten(machine, path)


def score_of(node):
    """What the stored policy gives any item. Version 1 of the features has 38."""
    return node.policies.refresh.run(np.zeros((1, 38), np.float32)).item()


async def test_a_state_of_format_1_is_read(tmp_path, machine):
    """The fixture is of a node that read `a` in each of ten epochs, and was sent a policy."""
    machine.folder.mkdir()
    shutil.copy(Path(__file__).with_name("format-1.sqlite"), machine.file)
    sensors = [{"name": "a", "source": "http://127.0.0.1:9/a", **ONE_WATT}]
    machine.wait(12)
    async with machine.running(write_fleet(tmp_path / "fleet.toml", sensors)) as node:
        assert (held(node), (await read(node)).entry.value.json) == ((STATUS_FRESH, 12), "21.5")
        assert node.planner.demand.rates.at(0.03) == pytest.approx([1])
        assert node.planner.gate.budgets.level_j.tolist() == [12]
        assert score_of(node) == -1


async def test_a_state_of_format_2_is_read(tmp_path, machine):
    """The fixture is of a node to which `ada` pushed three policies, and took one back."""
    machine.folder.mkdir()
    shutil.copy(Path(__file__).with_name("format-2.sqlite"), machine.file)
    async with machine.running(write_fleet(tmp_path / "fleet.toml", [])) as node:
        assert score_of(node) == -2
        entry = await node.rollout.roll_back(Caller("bo"))
        await node.rollout.outcomes(entry, 60)
        assert (entry.number, entry.undoes) == (5, 2)
        assert score_of(node) == -1
        assert [entry.want.who for entry in node.rollout.ledger.entries] == [*["ada"] * 4, "bo"]


async def test_only_what_a_bounded_cache_holds_is_stored_and_restored(fleet, machine):
    def bounded(capacity):
        sensors = {name: {} for name in [*"abcd", "unread"]}
        return fleet(sensors, node_keys={"gateway": {"capacity": capacity}})

    def stored():
        with closing(sqlite3.connect(machine.file)) as connection:
            return sorted(name for (name,) in connection.execute("SELECT name FROM samples"))

    async with machine.running(bounded(3)) as node:
        for name in "dcba":
            machine.wait(1)
            await node.reader.read([name])
            await machine.keeper.save()
        assert stored() == list("abc")
    async with machine.running(bounded(2)) as node:
        assert sorted(entry.sensor for entry in node.cache.entries if entry) == list("ab")
        assert stored() == list("ab")
        healths = {one.sensor: one.health async for page in health_pages(node) for one in page}
        assert healths == dict.fromkeys("abcd", "ok") | {"unread": "never_heard"}


async def test_a_policy_is_stored_for_each_decision(fleet, machine):
    models = {decision: constant_policy(1, decision) for decision in ("refresh", "replacement")}
    path = fleet({"a": {}}, node_keys={"gateway": {"capacity": 1}})
    async with machine.running(path, killed=True) as node:
        for model in models.values():
            await push(node, model)
    async with machine.running(path) as node:
        assert {key: policy.model for key, policy in node.policies.in_force.items()} == models
        assert node.cache.room.store.policy.name == node.policies.status.replacement
