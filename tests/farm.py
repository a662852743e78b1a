"""A tree of nodes with real uplinks and state folders, whose epochs and readers a test drives."""

import asyncio
from contextlib import asynccontextmanager
from math import inf

from edge_agent.client.client import Client
from tests.daemons import PATIENCE_SECONDS, LocalNode, until, write_fleet

TREE = {"root": None, "barn": "root", "loft": "barn"}
EPOCH_SECONDS = 0.01


class Farm:
    """The `owners` have four sensors each. `demand` gives each node's reads in an epoch."""

    def __init__(
        self, folder, sensor, policy, node_keys=None, tree=TREE, owners=("barn", "loft"), **top
    ):
        sensors = [
            {"name": f"{node}{n}", "node": node, "source": sensor.url(f"{node}{n}"), "energy_j": 4}
            for node in owners
            for n in range(4)
        ]
        top = {"epoch_seconds": EPOCH_SECONDS, "cost.age_cap": 10} | top
        self.path = write_fleet(folder / "fleet.toml", sensors, tree, node_keys, **top)
        self.tree = tree
        self._policy, self.up, self.epoch = policy, {}, 0
        self.demand = lambda name: [] if name == "root" else [f"{name}0"] * 3

    async def start(self, *names):
        for name in names:
            local = LocalNode(self.path, name, self._policy, state=self.path.with_name(name))
            local.clock.run(inf, 1)  # links send as in a daemon, though the time stands still
            local.clock.move_to(self.epoch * EPOCH_SECONDS)
            self.up[name] = await local.start()
        if self.up.keys() == self.tree.keys():
            await until(
                lambda: len(self.node("root").rollout.node_statuses.connected()) == len(self.tree)
            )

    async def stop(self, *names):
        for name in names:
            await self.up.pop(name).stop()

    def node(self, name):
        return self.up[name].node

    def running(self, decision="refresh"):
        return [
            self.node(name).policies.in_force[decision].name
            for name in self.tree
            if name in self.up
        ]

    async def pass_epoch(self):
        nodes = [local.node for local in self.up.values()]
        for node in nodes:
            node.clock.move_to((self.epoch + 0.5) * EPOCH_SECONDS)
        await asyncio.gather(*(node.reader.read(self.demand(node.topology.name)) for node in nodes))
        for node in nodes:
            node.clock.move_to((self.epoch + 1) * EPOCH_SECONDS)
        await asyncio.gather(*(flight for node in nodes for flight in node.epochs.end(self.epoch)))
        self.epoch += 1
        await asyncio.sleep(0.002)

    async def run_until(self, condition, patience_seconds=PATIENCE_SECONDS):
        async with asyncio.timeout(patience_seconds):
            while not condition():
                await self.pass_epoch()

    async def run_through(self, work, patience_seconds=PATIENCE_SECONDS):
        task = asyncio.ensure_future(work)
        await self.run_until(task.done, patience_seconds)
        return task.result()

    async def call(self, method, *arguments, at="root", **keywords):
        with Client(self.up[at].grpc) as client:
            return await asyncio.to_thread(getattr(client, method), *arguments, **keywords)


@asynccontextmanager
async def farming(folder, sensor, policy="index", **keys):
    farm = Farm(folder, sensor, policy, **keys)
    try:
        await farm.start(*farm.tree)
        yield farm
    finally:
        await farm.stop(*reversed(farm.up))
