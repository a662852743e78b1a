import asyncio
import gc
import weakref

from edge_agent.daemon.runtime import tuning
from tests.daemons import until


async def test_a_fleet_that_was_hidden_from_the_collector_goes_after_a_reload(fleet, start):
    node = (await start(fleet({"a": {}}))).node
    tidying = asyncio.create_task(tuning.keep_tidy(node.reloader.settled_generation, 0.01))
    try:
        await until(gc.get_freeze_count)
        for _ in range(2):
            earlier = weakref.ref(node.cache)
            await node.reloader.reload()
            await until(lambda: earlier() is None)  # noqa: B023
    finally:
        tidying.cancel()
        gc.unfreeze()
