"""`freshedge simulate`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from edge_agent.errors import BadInputError
from edge_agent.files import check_writable
from freshedge import terminal
from freshedge.options import (
    CapacityOption,
    DecisionsOption,
    FleetOption,
    JsonFlag,
    LifetimeOption,
    LogOption,
    PolicyOption,
    with_log_flags,
)

if TYPE_CHECKING:
    from sim_harness.logs import LogOptions
    from sim_harness.workload import Workload

_SCENARIO_HELP = "A generated world: NAME or NAME:key=value,... such as zipf:nodes=2,epochs=500."
_SLOWEST, _FASTEST = 0.001, 1e9


@with_log_flags
def simulate(
    scenario: Annotated[str | None, Argument(metavar="[SCENARIO]", help=_SCENARIO_HELP)] = None,
    log: LogOption = None,
    fleet: FleetOption = None,
    capacity: CapacityOption = None,
    lifetime: LifetimeOption = None,
    policy: PolicyOption = None,
    seed: Annotated[int, Option(min=0, metavar="N", help="Which draw of the scenario.")] = 0,
    wall_clock: Annotated[
        bool, Option("--wall-clock", help="Let the daemons keep time, from empty caches.")
    ] = False,
    speed: Annotated[
        float | None, Option(metavar="X", help="Run the wall clock X times as fast. Default: 1.")
    ] = None,
    decisions: DecisionsOption = None,
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Play a scenario or a log through real daemons, with synthetic sensors."""
    from edge_agent.policy.loading import load_policies
    from sim_harness import simulation
    from sim_harness.decisions import write_decisions
    from sim_harness.logs.caches import read_cache_workload

    if speed is None:
        speed = 1.0 if wall_clock else None
    elif not wall_clock:
        raise BadInputError("--speed needs --wall-clock; lockstep runs as fast as it can")
    elif not _SLOWEST <= speed <= _FASTEST:
        raise BadInputError(f"--speed should be from {_SLOWEST:g} to {_FASTEST:g}, not {speed:g}")
    if decisions:
        check_writable(decisions)
    with terminal.progress() as progress:
        if log and scenario is None:
            workload = read_cache_workload(log, fleet, capacity, lifetime, log_options, progress)
        elif log or scenario is None:
            raise BadInputError("give either a SCENARIO, such as zipf, or --log")
        elif fleet:
            raise BadInputError("--fleet goes with --log; a scenario makes its own fleet")
        elif lifetime is not None:
            raise BadInputError("--lifetime goes with --log; give a scenario lifetime=SECONDS")
        else:
            workload = _generate(scenario, seed, capacity)
        policies = load_policies(policy, workload.fleet.items)
        outcome = simulation.simulate(
            workload, policy or (), progress, speed=speed, record=bool(decisions)
        )
    if decisions:
        write_decisions(decisions, outcome.decisions)
    if as_json:
        terminal.print_json(outcome.figures)
    else:
        terminal.print_outcome(policies, workload.fleet, outcome.figures)


def _generate(scenario: str, seed: int, capacity: int | None) -> "Workload":
    from sim_harness.scenarios import generate

    workload = generate(scenario, seed)
    return replace(workload, fleet=workload.fleet.with_capacity(capacity)) if capacity else workload
