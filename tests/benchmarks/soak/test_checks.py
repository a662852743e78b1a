"""Each check passes a sound record, and fails it once it has been doctored."""

from math import inf

import pytest

from benchmarks.soak.checks import report
from benchmarks.soak.record import (
    EditedRead,
    FileChange,
    Kill,
    Push,
    Read,
    Sensor,
    Sighting,
    SoakRecord,
    Survey,
    Taken,
    Transfer,
)

NODES = ["root", "barn"]
KILLED_AT, WALL = 30, 1000
TAKEN_AT = {"live": [10, 20, 28, 50], "quiet": [1, 2], "budgeted": [0.1, 10, 40]}
ACCEPTED = dict.fromkeys(NODES, "accepted")


def read(node, sensor, number, at):
    taken_at = TAKEN_AT[sensor][number]
    status = "stale" if sensor == "live" and at - taken_at > 5 else "fresh"
    return Read(
        node, sensor, at, at + 0.1, inf, status, False, number, at - taken_at, WALL + taken_at
    )


def edited(node, value, at, status="fresh"):
    return EditedRead(node, "a", at, at + 0.1, status, value)


def transfer(**changes):
    small = Read("root", "small", 54, 55, 0, "fresh", True, 0, 1, WALL)
    return Transfer("barn to root", 400_000, 30, True, True, [small])._replace(**changes)


def survey(**changes):
    reads = [read(node, *sample, 51) for node in NODES for sample in [("live", 3), ("quiet", 1)]]
    return Survey(50, 52, {node: {"refresh": "b"} for node in NODES}, reads)._replace(**changes)


@pytest.fixture
def record():
    """The root is killed 2 s after it took sample 2 of `live`, and comes back with sample 1.

    The sensor `a` moves to another device: at 10 s for the root, and at 20 s for the barn.
    """
    sensors = {
        "live": Sensor("root", 5, 1),
        "quiet": Sensor("root", inf, 1),
        "budgeted": Sensor("root", 5, 1, joules_per_day=86_400 / 10),
    }
    taken = {name: [Taken(at, WALL + at) for at in times] for name, times in TAKEN_AT.items()}
    served = [(0, 11), (1, 21), (2, 29), (1, 35), (3, 51)]
    return SoakRecord(
        *(NODES, {"barn": "root"}, sensors, taken, 0, 60),
        reads=[read(node, "live", *when) for node in NODES for when in served],
        kills=[Kill("root", KILLED_AT)],
        pushes=[Push("refresh", "a", 5, ACCEPTED), Push("refresh", "b", 25, ACCEPTED)],
        sightings=[
            Sighting(node, at, {"refresh": "a" if at < 25 else "b"}, 7, 100 + min(at, 10))
            for node in NODES
            for at in range(60)
        ],
        surveys=[survey()],
        files={
            node: [FileChange(0, 0, {"a": "old"}), FileChange(at, at + 1, {"a": "new"})]
            for node, at in zip(NODES, (10, 20), strict=True)
        },
        edited_reads=[
            edited("root", "old", 5),
            edited("barn", "old", 15),
            edited("root", "new", 35),
        ],
        transfers=[transfer()],
    )


def failed(record):
    return report(record)["failed"]


def test_a_sound_record_passes_and_its_cases_are_counted(record):
    figures = report(record)
    assert figures["failed"] == []
    assert (figures["reloads"], figures["reads_while_files_differed"]) == (2, 1)
    assert {name: tuple(counts.values()) for name, counts in figures["checks"].items()} == {
        "ages": (10, 1, 0),
        "order": (8, 2, 0),
        "budgets": (3, 1, 0),
        "policies": (108, 29, 0),
        "values": (3, 1, 0),
        "slow_links": (2, 0, 0),
        "reunions": (1, 1, 0),
        "memory": (2, 0, 0),
    }


@pytest.mark.parametrize(
    "lie",
    [
        {"age_seconds": 14.99},
        {"sampled_at_wall": WALL + 20.01},
        {"age_seconds": None},
        {"sampled_at_wall": None},
        {"status": "fresh"},
        {"began": 24, "ended": 24, "status": "fresh", "max_age_seconds": 3},
        {"began": 52, "ended": 52, "number": 9},
    ],
)
def test_a_read_that_is_older_than_it_says(record, lie):
    record.reads.append(read("root", "live", 1, 35)._replace(**lie))
    assert failed(record) == ["ages"]


def test_a_read_that_waited_for_the_sensor_is_fresh_at_any_age(record):
    record.reads.append(read("root", "live", 1, 35)._replace(status="fresh", has_waited=True))
    assert failed(record) == []


@pytest.mark.parametrize("node", NODES)
@pytest.mark.parametrize(("number", "at"), [(0, 22), (1, 29.5), (0, 31), (2, 52)])
def test_a_sample_that_goes_back(record, node, number, at):
    record.reads.append(read(node, "live", number, at))
    assert failed(record) == ["order"]


def test_reads_that_overlap_have_no_order(record):
    record.reads.append(read("root", "live", 0, 21.05))
    assert failed(record) == []


def test_only_a_bounded_node_may_lose_a_sample_or_go_back_with_its_parent(record):
    nothing = read("barn", "live", 3, 55)._replace(number=None, status="unavailable")
    record.reads.append(nothing)
    assert failed(record) == []
    record.parent_of_bounded.clear()
    assert report(record)["checks"]["order"]["breaches"] == 2


def test_a_sample_that_is_served_after_a_kill_binds_again(record):
    record.reads += [read("root", "live", 2, 36), read("root", "live", 1, 37)]
    assert failed(record) == ["order"]


def test_a_fetch_that_the_budget_does_not_cover(record):
    record.taken["budgeted"].insert(2, Taken(19.9, WALL + 19.9))
    assert failed(record) == ["budgets"]


@pytest.mark.parametrize("running", ["a", "index"])
def test_a_policy_that_is_lost(record, running):
    record.sightings.append(Sighting("root", 31, {"refresh": running}, 8, 100))
    assert failed(record) == ["policies"]


def test_a_push_that_was_not_answered_may_stand_or_not(record):
    record.pushes.append(Push("refresh", "c", 29, {}))
    assert failed(record) == []
    record.surveys = [survey(running={node: {"refresh": "c"} for node in NODES})]
    assert failed(record) == []


@pytest.mark.parametrize(
    "apart",
    [
        {"running": {"root": {"refresh": "b"}}},
        {"running": {"root": {"refresh": "b"}, "barn": {"refresh": "a"}}},
        {"running": {node: {"refresh": "a"} for node in NODES}},
        {"reads": survey().reads[:2]},
        {"reads": [*survey().reads, read("barn", "live", 2, 51)]},
        {"reads": [*survey().reads[:3], read("barn", "quiet", 0, 51)]},
        {"reads": [*survey().reads[:3], read("barn", "quiet", 1, 51)._replace(number=None)]},
        {"edited_reads": [edited("barn", None, 51, "unavailable")]},
        {"edited_reads": [edited("barn", "new", 51, "stale")]},
        {"ended": 111},
    ],
)
def test_a_fleet_that_stays_apart(record, apart):
    record.surveys = [survey(**apart)]
    assert failed(record) == ["reunions"]


@pytest.mark.parametrize(
    "wrong",
    [
        edited("barn", "new", 15),
        edited("root", "old", 15),
        edited("barn", "old", 22, "stale"),
        edited("root", "other", 10.5),
        edited("root", "new", 15)._replace(sensor="b"),
    ],
)
def test_a_value_that_the_nodes_own_file_does_not_give(record, wrong):
    record.edited_reads.append(wrong)
    assert failed(record) == ["values"]


def test_during_a_reload_either_file_holds_and_no_value_is_never_wrong(record):
    record.edited_reads += [edited("root", value, 10.5) for value in ("old", "new")]
    record.edited_reads.append(edited("root", None, 15, "unavailable"))
    assert failed(record) == []


def test_values_that_were_never_read_while_the_files_differed(record):
    del record.edited_reads[1]
    assert failed(record) == ["values"]


@pytest.mark.parametrize(
    "fault",
    [
        {"stayed_up": False},
        {"has_arrived": False},
        {"seconds": 121},
        {"seconds": 1},
        {"small_reads": []},
        {"small_reads": [transfer().small_reads[0]._replace(status="stale")]},
        {"small_reads": [transfer().small_reads[0]._replace(ended=59.1)]},
    ],
)
def test_a_slow_link_that_fails_or_was_not_slow(record, fault):
    record.transfers.append(transfer(**fault))
    assert failed(record) == ["slow_links"]


def test_memory_that_grows(record):
    record.sightings = [s._replace(resident_mib=100 + s.began / 10) for s in record.sightings]
    assert failed(record) == ["memory"]


def test_a_check_that_saw_nothing_has_failed(record):
    record.kills.clear()
    record.reads = record.reads[:3]
    assert failed(record) == ["ages", "order", "budgets", "policies", "reunions"]
    assert len(failed(SoakRecord(NODES, {}, record.sensors, {}, 0, 60))) == 8
