"""The whole loop on one machine: serve, train, export, push, and compare."""

import asyncio
import threading
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import uvloop

from cloud_trainer.plan import Plan
from cloud_trainer.training import train_on_scenario
from edge_agent.core.cost import Figures
from edge_agent.errors import FreshedgeError
from edge_agent.policy.actor import Actor
from edge_agent.policy.rules import Index
from sim_harness.progress import Progress, silent
from sim_harness.replay import replay
from sim_harness.rivals import best_poll
from sim_harness.scenarios import generate
from sim_harness.simulation.cluster import Cluster, running
from sim_harness.simulation.ledger import Ledger
from sim_harness.simulation.wall_clock import WallClock
from sim_harness.workload import Workload

_SCENARIO = "dashboards"
_UNSEEN_SEED = 1_000_000
_PLAN = Plan(seconds=35, seed=0)
_SPEED = 5.0
_READS_AFTER_PUSH = 30


@dataclass(frozen=True)
class Report:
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


def run_demo(plan: Plan = _PLAN, progress: Progress = silent) -> Report:
    """Fails if a read does, or if a daemon does not end up on the new policy."""
    progress("finding the best polling", 0)
    workload = generate(_SCENARIO, _UNSEEN_SEED)
    poll_rule, poll = best_poll(workload)
    ledger = Ledger(workload)
    actor, reads_at_push = uvloop.run(_upgrade_live(workload, poll_rule, plan, ledger, progress))
    if ledger.not_fresh:
        raise FreshedgeError(f"{ledger.not_fresh} of {ledger.reads} reads got no fresh sample")
    return Report(
        scenario=_SCENARIO,
        seed=_UNSEEN_SEED,
        leaves=workload.fleet.tree.leaves,
        poll_rule=poll_rule,
        policy_hash=actor.name,
        reads=ledger.reads,
        reads_after_push=ledger.reads - reads_at_push,
        poll=poll,
        index=replay(workload, Index(), progress).figures,
        learned=replay(workload, actor, progress).figures,
    )


async def _upgrade_live(
    workload: Workload, rule: str, plan: Plan, ledger: Ledger, progress: Progress
) -> tuple[Actor, int]:
    """Move a serving fleet from a rule to a new policy. Also gives the reads made until then."""
    progress("starting the daemons", 0)
    async with running(workload, rule) as cluster, asyncio.TaskGroup() as tasks:
        readers = tasks.create_task(WallClock(cluster, ledger, _SPEED).run(workload, silent))
        model = await _train(plan, progress)
        progress("pushing the policy", 0)
        for node in cluster.nodes:
            await cluster.push(node, model)
        actor, reads_at_push = Actor(model), ledger.reads
        while ledger.reads < reads_at_push + _READS_AFTER_PUSH and not readers.done():
            await asyncio.wait([readers], timeout=0.1)
        await _check_in_force(cluster, actor)
        readers.cancel()
    return actor, reads_at_push


async def _train(plan: Plan, progress: Progress) -> bytes:
    abandoned = threading.Event()

    def report(doing: str, share: float) -> None:
        # A thread cannot be cancelled, so it stops itself the next time that it reports.
        if abandoned.is_set():
            raise asyncio.CancelledError
        progress(doing, share)

    def train() -> bytes:
        with TemporaryDirectory(prefix="freshedge-") as folder:
            train_on_scenario(_SCENARIO, out := Path(folder, "policy.onnx"), plan, report)
            return out.read_bytes()

    try:
        return await asyncio.to_thread(train)
    finally:
        abandoned.set()


async def _check_in_force(cluster: Cluster, actor: Actor) -> None:
    for node in cluster.nodes:
        status = await cluster.status(node)
        if status.refresh != actor.name:
            cause = status.fallback or f"it runs {status.refresh}"
            raise FreshedgeError(f"node {status.name!r} is not on the pushed policy: {cause}")
