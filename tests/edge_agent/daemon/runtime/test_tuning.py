import asyncio
import gc
import weakref

from edge_agent.daemon.node.reload import reload_fleet
from edge_agent.daemon.runtime import tuning
from tests.daemons import until


async def test_a_fleet_that_was_hidden_from_the_collector_goes_after_a_reload(
    fleet, start, monkeypatch
):
    monkeypatch.setattr(tuning, "_TIDY_EVERY_SECONDS", 0.01)
    node = (await start(fleet({"a": {}}))).node
    tidying = asyncio.create_task(tuning.keep_tidy(node))
    try:
        await until(gc.get_freeze_count)
        for _ in range(2):
            earlier = weakref.ref(node.cache)
            await reload_fleet(node)
            await until(lambda: earlier() is None)  # noqa: B023
    finally:
        tidying.cancel()
        gc.unfreeze()
