"""`freshedge train`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cloud_trainer.plan import Plan
from edge_agent.errors import BadInputError
from freshedge.options import FleetOption, JsonFlag, LogOption, with_log_flags
from freshedge.terminal import print_figures, print_json, progress

if TYPE_CHECKING:
    from cloud_trainer.training import Trained
    from sim_harness.logs import LogOptions

_LEAST_LOG_EPOCHS = 10


@with_log_flags
def train(
    out: Annotated[Path, Option(metavar="OUT.onnx", help="Where to write the best policy.")],
    scenario: Annotated[
        str | None,
        Option(metavar="S", help="Generated demand: `all`, NAME or NAME:key=value,..."),
    ] = None,
    log: LogOption = None,
    fleet: FleetOption = None,
    seconds: Annotated[
        float | None, Option(metavar="N", help="Train this long. Default: 60.")
    ] = None,
    steps: Annotated[
        int | None, Option(metavar="N", min=0, help="Train this many steps, repeatably.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, max=2**63 - 1)] = 0,
    workers: Annotated[int, Option(metavar="N", min=1, help="Processes for rollouts.")] = 2,
    resume: Annotated[bool, Option("--resume", help="Go on from OUT.onnx.checkpoint.")] = False,
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Train a refresh policy on a scenario or on a request log."""
    if (scenario is None) == (log is None):
        raise BadInputError("give either --scenario or --log")
    if fleet and not log:
        raise BadInputError("--fleet goes with --log; a scenario makes its own fleet")
    if seconds is not None and not 0 <= seconds < float("inf"):
        raise BadInputError(f"--seconds: should be 0 or more, not {seconds:g}")

    from cloud_trainer.training import train_on_log, train_on_scenario
    from edge_agent.fleet.reading import read_fleet
    from sim_harness.logs import read_workload

    plan = Plan(seconds, steps, seed, workers, resume)
    with progress() as report:
        if log:
            workload = read_workload(log, read_fleet(fleet) if fleet else None, log_options, report)
            if workload.epochs < _LEAST_LOG_EPOCHS:
                raise BadInputError(
                    f"{log}: spans {workload.epochs} epochs; training needs {_LEAST_LOG_EPOCHS}"
                )
            trained = train_on_log(workload, out, plan, report)
        else:
            trained = train_on_scenario(str(scenario), out, plan, report)
    if as_json:
        print_json({"out": str(out), **asdict(trained)})
    else:
        _show(trained, out)
    if trained.interrupted:
        print("Stopped early with the best policy so far; --resume goes on.", file=sys.stderr)
        raise KeyboardInterrupt


def _show(trained: "Trained", out: Path) -> None:
    print(f"Wrote {out} after {trained.steps} steps in {trained.seconds:.0f} s.")
    if trained.held_back:
        print("On the end of the log, which training never saw:\n")
        print_figures(trained.held_back.figures)
        print(f"\n{trained.held_back.verdict}")
    else:
        print(f"On its trial worlds it costs {trained.cost_over_index:.3f} times the index rule.")
