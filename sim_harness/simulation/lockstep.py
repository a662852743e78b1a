"""Drives daemons one epoch at a time, so that they decide exactly as a replay does."""

from edge_agent.v1.simulation_pb2 import StepRequest
from sim_harness.progress import Progress
from sim_harness.simulation.batches import Batch, by_node, in_order
from sim_harness.simulation.cluster import Cluster, together
from sim_harness.simulation.ledger import Ledger
from sim_harness.workload import Workload


class Lockstep:
    """A node has all its neighbours' news before it answers a read or ends an epoch."""

    def __init__(self, cluster: Cluster, ledger: Ledger) -> None:
        self._cluster = cluster
        self._ledger = ledger
        self._tree = cluster.fleet.tree
        depths = [len(lineage) for lineage in self._tree.lineage]
        self._levels = [
            [node for node in cluster.nodes if depths[node] == depth]
            for depth in sorted(set(depths))
        ]
        self._parents = set(self._tree.parent)
        self._sent: dict[tuple[int, str], int] = {}
        self._unawaited: list[dict[str, int]] = [{} for _ in cluster.nodes]
        self._now = 0.0

    async def run(self, workload: Workload, progress: Progress, *, expires: bool) -> None:
        """Play the workload. Unless a sample `expires`, no read affects another."""
        fleet = workload.fleet
        await self._cluster.start()
        await self._settle()
        for epoch, rows in enumerate(workload.requests.by_epoch(workload.epochs)):
            progress("simulating", epoch / workload.epochs)
            self._cluster.sensors.epoch = epoch
            if expires:
                for batch in in_order(rows, self._ledger.reads, fleet.sensor_item):
                    await self._set_clocks(batch.time)
                    await self._catch_up(batch.node)
                    if await self._read(batch):
                        await self._settle()
            else:
                await together(map(self._catch_up, set(rows.node.tolist())))
                await together(map(self._read, by_node(rows, self._ledger.reads)))
            await self._settle(end_epoch=True)
            self._now = (epoch + 1) * fleet.spec.epoch_seconds

    async def _read(self, batch: Batch) -> bool:
        return self._ledger.add_readings(batch, await self._cluster.read(batch.node, batch.sensors))

    async def _set_clocks(self, now: float) -> None:
        if now > self._now:
            self._now = now
            await together(self._step(node, now=now) for node in self._cluster.nodes)

    async def _settle(self, *, end_epoch: bool = False) -> None:
        """Carry all news up to the root and down again. A leaf takes it in at its next call."""
        for level in reversed(self._levels):
            await together(self._step(node, end_epoch=end_epoch) for node in level)
        for level in self._levels:
            await together(self._catch_up(node) for node in level if node in self._parents)
        self._ledger.add_fetches(self._cluster.take_fetches())

    async def _catch_up(self, node: int) -> None:
        if self._unawaited[node]:
            await self._step(node)

    async def _step(self, node: int, *, now: float | None = None, end_epoch: bool = False) -> None:
        wait_for, self._unawaited[node] = self._unawaited[node], {}
        request = StepRequest(now=now, end_epoch=end_epoch, wait_for=wait_for)
        for peer, frames in (await self._cluster.step(node, request)).frames_sent.items():
            if frames != self._sent.get((node, peer)):
                self._sent[node, peer] = frames
                self._unawaited[self._tree.number[peer]][self._tree.names[node]] = frames
