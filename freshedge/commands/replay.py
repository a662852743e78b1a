"""`freshedge replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from freshedge.options import (
    DecisionsOption,
    FleetOption,
    JsonFlag,
    PolicyOption,
    refresh_spec,
    with_log_flags,
)
from freshedge.terminal import print_figures, print_json, progress

if TYPE_CHECKING:
    from sim_harness.logs import LogOptions


@with_log_flags
def replay(
    log: Annotated[Path, Argument(metavar="LOG", help="A request log.")],
    fleet: FleetOption = None,
    policy: PolicyOption = None,
    decisions: DecisionsOption = None,
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Run a policy on a request log, in one process."""
    from edge_agent.files import check_writable
    from edge_agent.fleet.reading import read_fleet
    from edge_agent.policy.loading import load_policy
    from sim_harness.decisions import write_decisions
    from sim_harness.logs import read_workload
    from sim_harness.replay import replay as run

    spec = refresh_spec(policy)
    if decisions:
        check_writable(decisions)
    with progress() as report:
        workload = read_workload(log, read_fleet(fleet) if fleet else None, log_options, report)
        outcome = run(workload, load_policy(spec, workload.fleet.items), report, bool(decisions))
    if decisions:
        write_decisions(decisions, outcome.decisions)
    if as_json:
        print_json(outcome.figures)
    else:
        print_figures({spec: outcome.figures})
