"""`freshedge replay`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from edge_agent.formats.escaping import printable
from freshedge.options import (
    CapacityOption,
    DecisionsOption,
    FleetOption,
    JsonFlag,
    LifetimeOption,
    PolicyOption,
    with_log_flags,
)
from freshedge.terminal import print_json, print_outcome, progress

if TYPE_CHECKING:
    from sim_harness.logs import LogOptions


@with_log_flags
def replay(
    log: Annotated[Path, Argument(metavar="LOG", help="A request log.")],
    fleet: FleetOption = None,
    capacity: CapacityOption = None,
    lifetime: LifetimeOption = None,
    policy: PolicyOption = None,
    decisions: DecisionsOption = None,
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Run a policy on a request log, in one process."""
    from edge_agent.formats.files import check_writable
    from edge_agent.policy.loading import BELADY, DEFAULT, load_policies
    from sim_harness.belady import Belady
    from sim_harness.decisions import writing_decisions
    from sim_harness.logs.caches import open_cache_workload
    from sim_harness.replay import play

    if decisions:
        check_writable(decisions, [log, fleet])
    with ExitStack() as stack:
        report = stack.enter_context(progress())
        workload = stack.enter_context(
            open_cache_workload(log, fleet, capacity, lifetime, log_options, report)
        )
        policies = load_policies(policy, workload.fleet.items, {BELADY: Belady()})
        chosen = policies.replacement_spec != DEFAULT
        if chosen and not workload.fleet.is_bounded:
            print(
                f"{printable(policies.replacement_spec)} has nothing to decide: no cache is"
                " bounded. Give --capacity, or a capacity in the fleet file.",
                file=sys.stderr,
            )
        refresh = None if policies.refresh_spec == DEFAULT else policies.refresh
        replacement = policies.replacement if chosen else None
        write = stack.enter_context(writing_decisions(decisions)) if decisions else None
        figures = play(workload, refresh, replacement, report, write)
    if as_json:
        print_json(figures)
    else:
        print_outcome(policies, workload.fleet, figures)
