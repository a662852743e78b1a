import random
import resource
import shutil
from itertools import pairwise
from pathlib import Path

import pytest

from edge_agent.daemon.runtime.clock import SimulatedClock
from edge_agent.daemon.storage import block_log
from edge_agent.daemon.storage.request_log import RequestLog
from tests.resource_limits import lowered

TODAY_MS = 1_800_000_000_000


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Starts a log as a daemon would, on a machine whose wall clock the test steps."""

    class Run:
        def __init__(self, wall_ms=TODAY_MS, size_mb=1, folder=tmp_path / "requests"):
            self.clock, self.wall_ms, self.folder = SimulatedClock(), wall_ms, folder
            self.clock.is_fleet_wide = False
            monkeypatch.setattr(
                block_log, "wall_ms", lambda: self.wall_ms + round(self.clock.now() * 1000)
            )
            self.log = RequestLog(self.clock, size_mb)
            if folder:
                self.log.keep_in(folder)

        async def read(self, now, *names):
            self.clock.move_to(now)
            self.log.record(now, list(names))
            await self.log.write()

        async def rows(self):
            pages = [page async for page in self.log.pull("gateway")]
            return [r for p in pages for r in zip(p.times_ms, p.sensors, p.counts, strict=True)]

        async def names(self):
            return [name for _, name, _ in await self.rows()]

    return Run


async def test_only_neighbours_merge_so_order_is_kept(run):
    node = run(folder=None)
    assert await node.rows() == []
    await node.read(1, "b", "b", "a", "b")
    await node.read(1.25, "b")
    assert [(ms - TODAY_MS, *rest) for ms, *rest in await node.rows()] == [
        (1000, "b", 2),
        (1000, "a", 1),
        (1000, "b", 1),
        (1250, "b", 1),
    ]


@pytest.mark.parametrize("in_memory", [True, False])
async def test_the_oldest_reads_go_to_keep_the_bound(run, in_memory):
    node = run(size_mb=0.1, folder=None) if in_memory else run(size_mb=0.1)
    draw = random.Random(1)
    names = [draw.randbytes(16).hex() for _ in range(15_000)]
    for at in range(0, len(names), 100):
        await node.read(at, *names[at : at + 100])
    kept = await node.names()
    assert kept == names[-len(kept) :]
    assert 60_000 < 16 * len(kept) < 100_000
    if not in_memory:
        assert 80_000 < sum(path.stat().st_size for path in node.folder.iterdir()) <= 100_000


async def test_a_tail_torn_anywhere_loses_only_its_batch(run):
    node = run()
    await node.read(1, "a")
    (path,) = node.folder.iterdir()
    first_bytes = path.stat().st_size
    await node.read(2, "b")
    whole = path.read_bytes()
    after = run(TODAY_MS + 5000)
    await after.read(1, "c")
    assert await after.names() == ["a", "b", "c"]
    for size in range(len(whole)):
        for filling in (b"", b"\0" * (len(whole) - size)):
            path.write_bytes(torn := whole[:size] + filling)
            if torn != whole:
                kept = ["a"] if torn[:first_bytes] == whole[:first_bytes] else []
                assert await after.names() == [*kept, "c"]


async def test_a_disk_that_fills_loses_nothing_and_is_told_once(run, caplog):
    node = run()
    await node.read(1, "a")
    (path,) = node.folder.iterdir()
    with lowered(resource.RLIMIT_FSIZE, path.stat().st_size + 10):
        await node.read(2, "b")
        await node.read(3, "c")
        while_full = await node.names()
    assert while_full == ["a", "b", "c"]
    assert caplog.text.count("kept in memory") == 1
    await node.read(4, "d")
    assert await run().names() == ["a", "b", "c", "d"]


async def test_a_folder_that_cannot_be_listed_at_first_loses_nothing(run):
    for name in "ab":
        await run().read(1, name)
    with lowered(resource.RLIMIT_NOFILE, 0):
        node = run()
        await node.read(2, "c")
        assert await node.names() == ["c"]
    await node.read(3, "d")
    assert await node.names() == await run().names() == ["a", "b", "c", "d"]


async def test_a_folder_that_is_deleted_is_made_again(run):
    node = run()
    await node.read(1, "a")
    next(node.folder.iterdir()).unlink()
    node.folder.rmdir()
    await node.read(2, "b")
    assert await run().names() == ["b"]


@pytest.mark.parametrize("wrong_ms", [0, TODAY_MS + 3_600_000, 2 * TODAY_MS])
async def test_a_wrong_wall_clock_changes_no_order_and_no_gap(run, wrong_ms):
    never_set = run(wrong_ms)
    await never_set.read(1, "a")
    await never_set.read(3, "b")
    stepped = run(wrong_ms)
    await stepped.read(1, "c")
    stepped.wall_ms = TODAY_MS
    await stepped.read(6, "d")
    times = [ms for ms, _, _ in await stepped.rows()]
    assert [later - earlier for earlier, later in pairwise(times)] == [2000, 1000, 5000]
    assert times[-1] == TODAY_MS + 6000


async def test_a_true_pause_between_runs_is_kept(run):
    await run().read(1, "a")
    later = run(TODAY_MS + 3_600_000)
    await later.read(1, "b")
    assert [ms - TODAY_MS for ms, _, _ in await later.rows()] == [1000, 3_601_000]


async def test_a_log_of_format_1_opens_whole(run):
    (folder := run().folder).mkdir()
    shutil.copy(Path(__file__).with_name("requests-format-1.seg"), folder / "000000000000.seg")
    assert [(ms - TODAY_MS, *rest) for ms, *rest in await run().rows()] == [
        (1000, "silo", 2),
        (1000, "Küche/温度", 1),
        (2500, "=1+1", 1),
    ]
