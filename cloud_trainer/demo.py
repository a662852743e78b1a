"""The whole loop on one machine: serve, train, export, push, and compare."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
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
    actor, reads_at_push = _train_while_serving(workload, poll_rule, plan, ledger, progress)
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


def _train_while_serving(
    workload: Workload, rule: str, plan: Plan, ledger: Ledger, progress: Progress
) -> tuple[Actor, int]:
    """Training keeps the main thread, where Ctrl-C can stop it at once."""
    model: Future[bytes] = Future()
    with ThreadPoolExecutor(1) as thread, TemporaryDirectory(prefix="freshedge-") as folder:
        serving = thread.submit(uvloop.run, _upgrade_live(workload, rule, model, ledger))

        def report(doing: str, share: float) -> None:
            if serving.done():
                serving.result()
            progress(doing, share)

        try:
            out = Path(folder, "policy.onnx")
            if train_on_scenario(_SCENARIO, out, plan, report).interrupted:
                raise KeyboardInterrupt
            trained = out.read_bytes()
            if model.set_running_or_notify_cancel():
                model.set_result(trained)
        finally:
            model.cancel()
        progress("pushing the policy", 0)
        return serving.result()


async def _upgrade_live(
    workload: Workload, rule: str, model: Future[bytes], ledger: Ledger
) -> tuple[Actor, int]:
    """Move a serving fleet from a rule to a new policy. Also gives the reads made until then."""
    async with running(workload, rule) as cluster, asyncio.TaskGroup() as tasks:
        readers = tasks.create_task(WallClock(cluster, ledger, _SPEED).run(workload, silent))
        actor = Actor(await asyncio.wrap_future(model))
        await cluster.push(cluster.fleet.tree.root, actor.model)
        reads_at_push = ledger.reads
        while ledger.reads < reads_at_push + _READS_AFTER_PUSH and not readers.done():
            await asyncio.wait([readers], timeout=0.1)
        await _check_in_force(cluster, actor)
        readers.cancel()
    return actor, reads_at_push


async def _check_in_force(cluster: Cluster, actor: Actor) -> None:
    for node in cluster.nodes:
        status = await cluster.status(node)
        if status.refresh != actor.name:
            cause = status.fallback or f"it runs {status.refresh}"
            raise FreshedgeError(f"node {status.name!r} is not on the pushed policy: {cause}")
