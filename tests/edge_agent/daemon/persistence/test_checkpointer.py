import random
import resource
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from edge_agent.core.refresh.snapshot import OF_SAMPLE, SEARCH_HISTORY, export_rows
from edge_agent.daemon.node.node import build_node
from edge_agent.daemon.persistence import dirty_set
from edge_agent.daemon.persistence.boot_time import ClockReading, read_clocks
from edge_agent.daemon.persistence.checkpointer import checkpointing
from edge_agent.daemon.rollout.rollout import Caller
from edge_agent.daemon.rollout.store import RUNNING
from edge_agent.daemon.runtime.clock import SimulatedClock
from edge_agent.daemon.status.health import count_sensors, health_pages
from edge_agent.daemon.storage.database import DISK_ERRORS, Database, Record, is_damage
from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy.loading import load_policies
from edge_agent.v1.reader_pb2 import STATUS_FRESH, STATUS_STALE, STATUS_UNAVAILABLE
from tests.broker import Broker
from tests.daemons import constant_policy, until, write_fleet
from tests.resource_limits import lowered

JANUARY_2026 = 1_767_225_600.0
ONE_WATT = {"joules_per_day": 86_400}


class Machine:
    """A gateway whose clocks a test sets, and whose daemon it can kill."""

    def __init__(self, folder):
        self.folder, self.file = folder, folder / "state.sqlite"
        self.boots, self.checkpointer = 0, None
        self.reboot(booted_at=JANUARY_2026, uptime=100)

    def reboot(self, booted_at, uptime, wall_is_set=True):
        self.boots += 1
        self.booted_at, self.wall_is_set, self.clock = booted_at, wall_is_set, SimulatedClock()
        self.clock.move_to(uptime)

    def wait(self, seconds):
        self.clock.move_to(self.clock.now() + seconds)

    def clocks(self, clock):
        return ClockReading(
            str(self.boots), clock.now(), self.booted_at + clock.now(), self.wall_is_set
        )

    @asynccontextmanager
    async def running(self, path, *, killed=False):
        node = build_node(read_fleet(path), 0, load_policies(["index", "lru"]), self.clock)
        as_killed = self.folder.with_name("as-killed")
        async with checkpointing(node, self.folder, self.clocks) as self.checkpointer:
            node.fetcher.listen()
            try:
                yield node
                if killed:
                    async with self.checkpointer.saving:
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


@contextmanager
def locking(file, script):
    """Another process runs this SQL, and keeps the locks that it takes."""
    code = (
        "import sqlite3, sys; held = sqlite3.connect(sys.argv[1]);"
        "held.executescript(sys.argv[2]); print(flush=True); sys.stdin.read()"
    )
    command = [sys.executable, "-c", code, file, script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield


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
            await machine.checkpointer.save()
            assert (held(node), held(node, "b")) == ((STATUS_FRESH, age), (STATUS_FRESH, 0))


def test_this_machine_knows_that_it_has_not_rebooted():
    clock = SimulatedClock()
    earlier = read_clocks(clock)
    clock.move_to(3)
    assert read_clocks(clock)._replace(wall=0).seconds_since(earlier) == 3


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
            node.epochs.end(node.counts.epoch)
            if step % 2:
                await machine.checkpointer.save()
        await read(node, "timed")
        node.epochs.end(node.counts.epoch)
        await machine.checkpointer.save()
        before = export_rows(node.planner, np.arange(3), OF_SAMPLE + SEARCH_HISTORY)
    assert 5 in before["own_period"][0]
    async with machine.running(path) as node:
        after = export_rows(node.planner, np.arange(3))
    for name in before.keys() - {"level_at", "closed_until"}:
        np.testing.assert_allclose(after[name], before[name], atol=1e-9, err_msg=name)


async def test_an_idle_node_writes_nothing_and_a_busy_one_a_bounded_batch(
    fleet, machine, monkeypatch
):
    monkeypatch.setattr(dirty_set, "MOST_DEMAND_ROWS", 2)
    async with machine.running(fleet({name: {"energy_j": 1e6} for name in "abc"})) as node:
        node.epochs.end(node.counts.epoch)
        machine.wait(1000)
        await machine.checkpointer.save()
        assert node.metrics.registry.get_sample_value("freshedge_state_saves_total") == 1
        following = dirty_set.DirtySet(node.current.generation)
        following.take(machine.clocks(node.clock), whole=True, last=False)
        node.counts.count_own([0, 1, 2])
        node.epochs.end(node.counts.epoch)
        batches = [
            following.take(machine.clocks(node.clock), whole=False, last=False) for _ in "123"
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
            await node.reloader.reload()
        await machine.checkpointer.save()
    async with machine.running(path) as node:
        statuses = [held(node, name)[0] for name in ("renamed", "b", "new")]
        assert statuses == [STATUS_FRESH, STATUS_UNAVAILABLE, STATUS_UNAVAILABLE]
        assert node.planner.limiter.budgets.spent_j.tolist() == [2, 3, 0]


async def test_a_stored_policy_is_vetted_again(fleet, machine):
    async with machine.running(path := fleet({"a": {}}), killed=True) as node:
        await node.rollout.store.store({RUNNING: [Record("refresh", {}, b"no model")]})
    async with machine.running(path) as node:
        assert node.reporter.status.refresh == "index"
        assert "stored policy is unfit" in node.reporter.status.fallback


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
        assert "kept as damaged-1.sqlite" in node.reporter.status.state_fault
        assert held(node)[0] == (await read(node, "b")).status == STATUS_UNAVAILABLE
        await read(node)
    assert (machine.folder / "damaged-1.sqlite").read_bytes() == damaged
    assert "damaged" in caplog.text
    async with machine.running(path) as node:
        assert (held(node)[0], node.reporter.status.state_fault) == (STATUS_FRESH, "")


@pytest.mark.parametrize("is_removed", [False, True])
async def test_a_file_that_is_lost_under_a_running_node_is_written_anew(fleet, machine, is_removed):
    async with machine.running(path := fleet({"a": {}}), killed=True) as node:
        await read(node)
        await push(node, constant_policy(1))
        if is_removed:
            machine.file.unlink()
        else:
            machine.file.write_bytes(b"not a database" * 99)
        await machine.checkpointer.save()
        assert bool(node.reporter.status.state_fault) != is_removed
    async with machine.running(path) as node:
        assert (held(node)[0], node.policies.refresh.model) == (STATUS_FRESH, constant_policy(1))


def test_any_flipped_byte_is_damage_or_does_no_harm(machine):
    machine.folder.mkdir()
    sound, rng = Path(__file__).with_name("format-3.sqlite").read_bytes(), random.Random(0)
    used = [at for at, byte in enumerate(sound) if byte and at >= 100]
    causes = set()
    for at in rng.sample(used, 300):
        machine.file.write_bytes(sound[:at] + bytes([sound[at] ^ 0x88]) + sound[at + 1 :])
        with closing(Database(machine.folder)) as database:
            try:
                database.read()
            except DISK_ERRORS as error:
                causes.add((is_damage(error), str(error)))
    assert (True, "a row fails its checksum") in causes
    assert [cause for is_damaged, cause in causes if not is_damaged] == []


async def save_a_policy_and_a_fetch(machine, path):
    async with machine.running(path) as node:
        await read(node)
        await push(node, constant_policy(1))


async def assert_nothing_is_lost(machine, path):
    async with machine.running(path) as node:
        assert node.policies.refresh.model == constant_policy(1)
        assert node.planner.limiter.budgets.spent_j.tolist() == [1]
    assert not list(machine.folder.glob("damaged*"))


async def test_a_file_that_another_program_keeps_to_itself_stops_the_start(fleet, machine):
    await save_a_policy_and_a_fetch(machine, path := fleet({"a": {}}))
    with (
        locking(machine.file, "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE"),
        pytest.raises(FreshedgeError, match="cannot be read: database is locked"),
    ):
        await save_a_sample_aged_ten(machine, path)
    await assert_nothing_is_lost(machine, path)


async def test_a_start_with_no_file_descriptor_to_spare_loses_nothing(fleet, machine):
    await save_a_policy_and_a_fetch(machine, path := fleet({"a": {}}))
    with closing(Database(machine.folder)) as database:
        with lowered(resource.RLIMIT_NOFILE, 0), pytest.raises(DISK_ERRORS) as raised:
            database.read()
        assert not is_damage(raised.value)
        with pytest.raises(FileExistsError):
            database.write({"policies": []}, whole=True)
    await assert_nothing_is_lost(machine, path)


@pytest.mark.parametrize("fault", ["a full disk", "another writer"])
async def test_an_older_format_is_read_though_it_cannot_be_upgraded(tmp_path, machine, fault):
    machine.folder.mkdir()
    shutil.copy(Path(__file__).with_name("format-2.sqlite"), machine.file)
    path = write_fleet(tmp_path / "fleet.toml", [])
    with closing(Database(machine.folder)) as database, ExitStack() as stack:
        if fault == "a full disk":
            stack.enter_context(lowered(resource.RLIMIT_FSIZE, 0))
        else:
            stack.enter_context(locking(machine.file, "BEGIN IMMEDIATE"))
        assert len(database.read()["ledger"]) == 4
    async with machine.running(path) as node:
        assert (score_of(node), node.reporter.status.state_fault) == (-2, "")


async def test_a_state_that_cannot_be_restored_is_not_taken_for_damage(fleet, machine):
    await save_a_policy_and_a_fetch(machine, path := fleet({"a": {}}))

    def store(facts):
        with closing(Database(machine.folder)) as database:
            database.read()
            database.write({"samples": [Record("odd", facts)]}, whole=False)

    store(7)
    with pytest.raises(FreshedgeError, match="undamaged, but cannot be restored: TypeError"):
        await save_a_sample_aged_ten(machine, path)
    store(None)
    await assert_nothing_is_lost(machine, path)


async def test_a_state_that_appears_after_the_start_is_not_overwritten(fleet, machine, tmp_path):
    await save_a_policy_and_a_fetch(machine, path := fleet({"a": {}}))
    machine.file.rename(elsewhere := tmp_path / "not-mounted-yet")
    with closing(Database(machine.folder)) as database:
        assert database.read()["policies"] == []
        elsewhere.rename(machine.file)
        with pytest.raises(FileExistsError, match="restart the node"):
            database.write({"policies": []}, whole=True)
    await assert_nothing_is_lost(machine, path)


async def errors_of(node):
    return {one.sensor: one.last_error async for page in health_pages(node.current) for one in page}


@pytest.mark.parametrize("killed", [False, True])
async def test_a_dead_sensor_is_still_failing_after_a_restart(fleet, machine, sensor, killed):
    names = ["dead", "mended", "moved", "before"]
    path = fleet({name: {} for name in names})
    async with machine.running(path, killed=killed) as node:
        for status in (500, 404):
            for name in names:
                sensor.set(name, b"", status=status)
            machine.wait(100)
            await node.reader.read(names)
            await machine.checkpointer.save()
        sensor.set("mended", 1)
        machine.wait(100)
        await read(node, "mended")
        await machine.checkpointer.save()
        cause = (await errors_of(node))["dead"]
    assert "404" in cause
    text = path.read_text().replace('/moved"', '/elsewhere"')
    path.write_text(text.replace('name = "before"', 'name = "renamed"'))
    for _ in range(2):
        async with machine.running(path, killed=killed) as node:
            expected = {"dead": cause, "mended": None, "moved": None, "renamed": cause}
            assert (await errors_of(node), count_sensors(node.current.generation).down) == (
                expected,
                2,
            )


async def test_a_sensor_that_only_publishes_is_failing_until_its_next_sample(
    tmp_path, machine, program
):
    with Broker(program, tmp_path) as broker:
        sensors = [{"name": "a", "source": broker.url("a"), "extract": "/t"}]
        path = write_fleet(tmp_path / "fleet.toml", sensors)
        async with machine.running(path) as node:
            await until(broker.has_subscriber)
            broker.publish("a", "no JSON")
            await until(lambda: count_sensors(node.current.generation).down)
            errors = await errors_of(node)
        async with machine.running(path) as node:
            assert (await errors_of(node), count_sensors(node.current.generation).down) == (
                errors,
                1,
            )
            await until(
                lambda: (
                    broker.publish("a", '{"t": 1}')
                    or not count_sensors(node.current.generation).down
                )
            )
        async with machine.running(path) as node:
            assert await errors_of(node) == {"a": None}


async def test_a_device_that_only_repeats_itself_is_not_failing_after_a_restart(
    fleet, machine, sensor
):
    sensor.set("a", {"at": time.time()})
    async with machine.running(path := fleet({"a": {"timestamp": "/at"}})) as node:
        for _ in range(2):
            machine.wait(5)
            await read(node, max_age=0)
        assert node.planner.limiter.failures.tolist() == [1]
    async with machine.running(path) as node:
        assert await errors_of(node) == {"a": None}


@pytest.mark.parametrize(
    ("fixture", "cause"),
    [("format-2-failing.sqlite", "the cause was not stored"), ("format-3.sqlite", "500")],
)
async def test_a_stored_failure_is_read_in_each_format(tmp_path, machine, fixture, cause):
    """The fixtures are of a node whose `dead` gave status 500, and whose `slow` repeated itself."""
    machine.folder.mkdir()
    shutil.copy(Path(__file__).with_name(fixture), machine.file)
    sensors = [
        {"name": name, "source": f"http://127.0.0.1:28417/{name}", "timestamp": "/at"}
        for name in ("dead", "slow", "well")
    ]
    path = write_fleet(tmp_path / "fleet.toml", sensors)
    machine.wait(10)
    for _ in range(2):
        async with machine.running(path) as node:
            errors = await errors_of(node)
            assert cause in errors.pop("dead")
            assert errors == {"slow": None, "well": None}
            assert node.planner.limiter.budgets.spent_j.tolist() == [2, 2, 1]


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
        assert node.planner.limiter.budgets.level_j.tolist() == [12]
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
            await machine.checkpointer.save()
        assert stored() == list("abc")
    async with machine.running(bounded(2)) as node:
        assert sorted(entry.sensor for entry in node.cache.entries if entry) == list("ab")
        assert stored() == list("ab")
        healths = {
            one.sensor: one.health async for page in health_pages(node.current) for one in page
        }
        assert healths == dict.fromkeys("abcd", "ok") | {"unread": "never_heard"}


async def test_a_policy_is_stored_for_each_decision(fleet, machine):
    models = {decision: constant_policy(1, decision) for decision in ("refresh", "replacement")}
    path = fleet({"a": {}}, node_keys={"gateway": {"capacity": 1}})
    async with machine.running(path, killed=True) as node:
        for model in models.values():
            await push(node, model)
    async with machine.running(path) as node:
        assert {key: node.policies.in_force[key].model for key in models} == models
        assert node.cache.admission_control.store.policy.name == node.reporter.status.replacement
