"""The demo, which serves, trains, exports, pushes and compares on one machine."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import uvloop

from cloud_trainer.plan import Plan
from cloud_trainer.training import train_on_scenario
from edge_agent.core.cost import Figures
from edge_agent.errors import FreshedgeError
from edge_agent.policy.actor import Actor
from edge_agent.policy.rules import Index
from edge_agent.v1.simulation_pb2 import StepRequest
from sim_harness.baselines import best_poll
from sim_harness.progress import Progress, silent
from sim_harness.replay import replay
from sim_harness.scenarios import generate
from sim_harness.simulation.batches import ReadBatch
from sim_harness.simulation.cluster import Cluster, running, together
from sim_harness.simulation.ledger import SimulationTally
from sim_harness.simulation.pacing import Pacer
from sim_harness.workload import Workload

_SCENARIO = "dashboards"
_UNSEEN_SEED = 1_000_000
_PLAN = Plan(seconds=35, seed=0)
_SPEED = 5.0
_READS_AFTER_PUSH = 30


@dataclass(frozen=True)
class DemoReport:
    """What the live fleet did, and the figures of three replays of one draw of the scenario."""

    scenario: str
    seed: int
    leaves: int
    poll_rule: str
    policy_hash: str
    reads: int
    reads_after_push: int
    poll: Figures
    index: Figures
    learned: Figures


class Demo(NamedTuple):
    """A demo that has run its course, and whose fleet still serves its readers."""

    report: DemoReport
    pages: dict[str, str]
    """The address of each node's page, by the node's name."""
    wait: Callable[[], None]
    """Blocks until Ctrl-C, or raises when the fleet fails."""


@contextmanager
def running_demo(
    plan: Plan = _PLAN, progress: Progress = silent, *, in_real_time: bool = False
) -> Iterator[Demo]:
    """Fails if a read does, or if a daemon does not end up on the new policy."""
    progress("finding the best polling", 0)
    workload = generate(_SCENARIO, _UNSEEN_SEED)
    poll_rule, poll = best_poll(workload)
    fleet = _LiveFleet(workload, poll_rule, 1 if in_real_time else _SPEED)
    # Training keeps the main thread, where Ctrl-C can stop it at once.
    with ThreadPoolExecutor(1) as thread:
        serving = thread.submit(uvloop.run, fleet.serve())

        def report_training(doing: str, share: float) -> None:
            if serving.done():
                serving.result()
            progress(doing, share)

        try:
            fleet.actor.set_result(actor := _train(plan, report_training))
            progress("pushing the policy", 0)
            ends: list[Future[Any]] = [fleet.upgraded, serving]
            wait(ends, return_when=FIRST_COMPLETED)
            if serving.done():
                serving.result()
            reads, reads_after_push = fleet.upgraded.result()
            report = DemoReport(
                scenario=_SCENARIO,
                seed=_UNSEEN_SEED,
                leaves=workload.fleet.tree.leaves,
                poll_rule=poll_rule,
                policy_hash=actor.name,
                reads=reads,
                reads_after_push=reads_after_push,
                poll=poll,
                index=replay(workload, Index(), progress).figures,
                learned=replay(workload, actor, progress).figures,
            )
            yield Demo(report, fleet.pages, serving.result)
        finally:
            fleet.dismissed.set_result(None)


def _train(plan: Plan, progress: Progress) -> Actor:
    with TemporaryDirectory(prefix="freshedge-") as folder:
        out = Path(folder, "policy.onnx")
        if train_on_scenario(_SCENARIO, out, plan, progress).interrupted:
            raise KeyboardInterrupt
        return Actor(out.read_bytes())


class _LiveFleet:
    """Daemons and their readers, in a thread of their own. They move from a rule to a policy."""

    def __init__(self, workload: Workload, rule: str, speed: float) -> None:
        self._workload, self._rule, self._speed = workload, rule, speed
        self._ledger = SimulationTally(workload)
        self.pages: dict[str, str] = {}
        self.actor: Future[Actor] = Future()
        self.upgraded: Future[tuple[int, int]] = Future()
        """With all the reads so far, and those of them since the push."""
        self.dismissed: Future[None] = Future()
        # Otherwise a task that is cancelled while it awaits one would cancel it for the giver too.
        self.actor.set_running_or_notify_cancel()
        self.dismissed.set_running_or_notify_cancel()

    async def serve(self) -> None:
        """Until it is dismissed."""
        async with (
            running(self._workload, self._rule) as cluster,
            asyncio.TaskGroup() as tasks,
        ):
            for name, address in zip(cluster.fleet.tree.names, cluster.http_addresses, strict=True):
                self.pages[name] = f"http://{address}/"
            readers = tasks.create_task(self._read_for_ever(cluster))
            upgrade = tasks.create_task(self._upgrade(cluster))
            await asyncio.wrap_future(self.dismissed)
            readers.cancel()
            upgrade.cancel()

    async def _read_for_ever(self, cluster: Cluster) -> None:
        workload, origin = self._workload, time.monotonic()
        lap_seconds = workload.epochs * workload.fleet.spec.epoch_seconds / self._speed

        async def read(batch: ReadBatch) -> None:
            self._ledger.add_readings(batch, await cluster.read(batch.node, batch.sensors))

        await cluster.start(origin, self._speed)
        async with asyncio.TaskGroup() as tasks:
            for lap in count():
                pacer = Pacer(workload, read, origin + lap * lap_seconds, self._speed)
                async for _ in pacer.epochs(tasks):
                    # This notices a daemon that has died, and keeps events from piling up.
                    await together(cluster.step(node, StepRequest()) for node in cluster.nodes)
                    cluster.take_events()

    async def _upgrade(self, cluster: Cluster) -> None:
        actor, ledger = await asyncio.wrap_future(self.actor), self._ledger
        await cluster.push(cluster.fleet.tree.root, actor.model)
        reads_at_push = ledger.reads
        while ledger.reads < reads_at_push + _READS_AFTER_PUSH:  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        await _check_in_force(cluster, actor)
        if ledger.not_fresh:
            raise FreshedgeError(f"{ledger.not_fresh} of {ledger.reads} reads got no fresh sample")
        self.upgraded.set_result((ledger.reads, ledger.reads - reads_at_push))


async def _check_in_force(cluster: Cluster, actor: Actor) -> None:
    for node in cluster.nodes:
        status = await cluster.status(node)
        if status.refresh != actor.name:
            cause = status.fallback or f"it runs {status.refresh}"
            raise FreshedgeError(f"node {status.name!r} is not on the pushed policy: {cause}")
