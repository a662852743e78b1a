"""`freshedge train`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from cloud_trainer.plan import Plan
from edge_agent.errors import BadInputError
from freshedge.options import (
    CapacityOption,
    FleetOption,
    JsonFlag,
    LifetimeOption,
    LogOption,
    with_log_flags,
)
from freshedge.terminal import print_figures, print_json, progress

if TYPE_CHECKING:
    from cloud_trainer.training import Trained
    from sim_harness.logs import LogOptions


@with_log_flags
def train(
    out: Annotated[Path, Option(metavar="OUT.onnx", help="Where to write the best policy.")],
    scenario: Annotated[
        str | None,
        Option(metavar="S", help="Generated demand: `all`, NAME or NAME:key=value,..."),
    ] = None,
    log: LogOption = None,
    fleet: FleetOption = None,
    capacity: CapacityOption = None,
    lifetime: LifetimeOption = None,
    decision: Annotated[
        Literal["refresh", "replacement"] | None,
        Option(help="Which policy to train. Default: replacement with --capacity, else refresh."),
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="How to learn: sac for refresh, regression for replacement."),
    ] = None,
    seconds: Annotated[
        float | None, Option(metavar="N", help="Train this long. Default: 60.")
    ] = None,
    steps: Annotated[
        int | None, Option(metavar="N", min=0, help="Train this many steps, repeatably.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, max=2**63 - 1)] = 0,
    workers: Annotated[int, Option(metavar="N", min=1, help="Rollouts run at once.")] = 2,
    ray: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run the rollouts on the Ray cluster at HOST:PORT."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from OUT.onnx.checkpoint.")] = False,
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Train a policy on a scenario or on a request log."""
    if (scenario is None) == (log is None):
        raise BadInputError("give either --scenario or --log")
    if not log and (fleet or lifetime is not None):
        raise BadInputError("--fleet and --lifetime go with --log; a scenario has its own keys")
    if seconds is not None and not 0 <= seconds < float("inf"):
        raise BadInputError(f"--seconds: should be 0 or more, not {seconds:g}")

    from cloud_trainer.training import (
        learner_of,
        train_on_log,
        train_on_scenario,
        unfit_for_training,
    )
    from sim_harness.logs.caches import read_cache_workload

    decision = decision or ("replacement" if capacity else "refresh")
    learner_of(decision, method)  # a wrong method is refused before a long log is read
    plan = Plan(seconds, steps, seed, workers, resume, ray)
    with progress() as report:
        if log:
            workload = read_cache_workload(log, fleet, capacity, lifetime, log_options, report)
            if cause := unfit_for_training(workload, decision):
                raise BadInputError(f"{log}: {cause}")
            trained = train_on_log(workload, out, plan, report, decision, method)
        else:
            spec = str(scenario)
            if capacity:
                spec += f"{',' if ':' in spec else ':'}capacity={capacity}"
            trained = train_on_scenario(spec, out, plan, report, decision, method)
    if as_json:
        print_json({"out": str(out), **asdict(trained)})
    else:
        _show(trained, out, bounded=decision == "replacement")
    if trained.interrupted:
        print("Stopped early with the best policy so far; --resume goes on.", file=sys.stderr)
        raise KeyboardInterrupt


def _show(trained: "Trained", out: Path, *, bounded: bool) -> None:
    print(f"Wrote {out} after step {trained.steps}, in {trained.seconds:.0f} s.")
    if trained.held_back:
        print("On the end of the log, which training never saw:\n")
        print_figures(trained.held_back.figures, bounded=bounded)
        print(f"\n{trained.held_back.verdict}")
    else:
        ratio = f"{trained.cost_over_yardstick:.3f}"
        print(f"On its validation worlds it costs {ratio} times as much as {trained.yardstick}.")
