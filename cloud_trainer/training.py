"""From a scenario or a log to a policy file."""

import hashlib
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from cloud_trainer.curricula import Curriculum, EveryScenario, OneLog, OneScenario
from cloud_trainer.export import export, weights_of
from cloud_trainer.held_back import HeldBack, judge_held_back
from cloud_trainer.loop import learn
from cloud_trainer.plan import Plan
from cloud_trainer.run import Run
from edge_agent.core.features import FEATURE_VERSION
from edge_agent.files import check_writable, replacing
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import Card
from edge_agent.policy.loading import default_actor
from sim_harness.progress import Progress, silent
from sim_harness.scenarios import parse
from sim_harness.workload import Workload

EVERY_SCENARIO = "all"
HELD_BACK_SHARE = 0.2


@dataclass(frozen=True)
class Trained:
    """What a run made."""

    sha256: str
    steps: int
    seconds: float
    cost_over_index: float
    """On the worlds on which the best actor was picked."""
    interrupted: bool
    held_back: HeldBack | None = None


def checkpoint_of(out: Path) -> Path:
    """Where an unfinished run keeps its state."""
    return out.with_name(f"{out.name}.checkpoint")


def train_on_scenario(spec: str, out: Path, plan: Plan, progress: Progress = silent) -> Trained:
    """Train a new actor on draws of one scenario, or of `all`, and write the best to `out`."""
    check_writable(out)
    curriculum: Curriculum = (
        EveryScenario() if spec == EVERY_SCENARIO else OneScenario(*parse(spec))
    )
    run = learn(curriculum, {"scenario": spec}, plan, checkpoint_of(out), progress)
    return _outcome(run, _write(run, out))


def train_on_log(workload: Workload, out: Path, plan: Plan, progress: Progress = silent) -> Trained:
    """Adapt `default` to a log, write the best actor to `out`, and judge it on the log's end."""
    check_writable(out)
    # By requests, so that the end holds some however the traffic falls.
    cut = int(workload.requests.epoch[int(len(workload.requests) * (1 - HELD_BACK_SHARE))])
    cut = min(max(cut, workload.epochs // 2), workload.epochs - 1)
    default = default_actor()
    subject = {"log": _fingerprint(workload), "start": default.name}
    curriculum = OneLog(workload.between(0, cut))
    run = learn(curriculum, subject, plan, checkpoint_of(out), progress, weights_of(default.model))
    new = _write(run, out)
    if run.interrupted:
        return _outcome(run, new)
    held_back = judge_held_back(workload.between(cut, workload.epochs), new, progress)
    return _outcome(run, _write(run, out, held_back), held_back)


def _write(run: Run, out: Path, held_back: HeldBack | None = None) -> Actor:
    """The card leaves the time out, so that a repeated run repeats the file."""
    costs = (
        {f"held_back_cost_{k}": f.cost for k, f in held_back.figures.items()} if held_back else {}
    )
    card = Card(
        decision="refresh",
        feature_version=FEATURE_VERSION,
        training={
            "method": "discrete soft actor-critic with a central critic",
            "release": version("freshedge"),
            **run.subject,
            "steps": run.steps,
        },
        scores={"trial_cost_over_index": run.best_score, **costs},
    )
    model = export(run.best, card)
    with replacing(out) as file:
        file.write(model)
    return Actor(model)


def _outcome(run: Run, actor: Actor, held_back: HeldBack | None = None) -> Trained:
    return Trained(actor.name, run.steps, run.seconds, run.best_score, run.interrupted, held_back)


def _fingerprint(workload: Workload) -> str:
    """Tells one log and fleet from another, without naming a file or a sensor."""
    requests, items = workload.requests, workload.fleet.items
    digest = hashlib.sha256()
    for column in (*vars(requests).values(), items.price, items.slots, items.lifetime_seconds):
        digest.update(column.tobytes())
    return digest.hexdigest()[:16]
