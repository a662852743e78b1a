"""`freshedge compare`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from edge_agent.errors import BadInputError
from freshedge.options import FleetOption, JsonFlag, PolicyOption, with_log_flags
from freshedge.terminal import print_json, print_table, printable, progress

if TYPE_CHECKING:
    from sim_harness.logs import LogOptions


@with_log_flags
def compare(
    log: Annotated[Path, Argument(metavar="LOG", help="A request log.")],
    fleet: FleetOption = None,
    policy: PolicyOption = None,
    out: Annotated[
        Path, Option("--out", metavar="REPORT.html", help="Where to write the report.")
    ] = Path("freshedge-report.html"),
    as_json: JsonFlag = False,
    *,
    log_options: "LogOptions",
) -> None:
    """Compare policies on a request log, and tell how much battery they would save."""
    from edge_agent.files import check_writable
    from edge_agent.fleet.reading import read_fleet
    from edge_agent.policy.loading import load_policy
    from sim_harness import comparison
    from sim_harness.comparison.answer import answer, as_document
    from sim_harness.comparison.report import write_report
    from sim_harness.logs import read_workload

    specs = policy or []
    check_writable(out)
    for source in filter(None, [log, fleet, *map(Path, specs)]):
        if out.is_file() and source.is_file() and out.samefile(source):
            raise BadInputError(f"--out {out}: the report would replace this input")
    with progress() as report:
        workload = read_workload(log, read_fleet(fleet) if fleet else None, log_options, report)
        given = {printable(spec): load_policy(spec, workload.fleet.items) for spec in specs}
        found = comparison.compare(workload, given, report)
    try:
        write_report(found, out, printable(log.name))
    finally:
        # A full disk should not lose the figures too.
        if as_json:
            print_json(as_document(found))
        else:
            print_table(*found.table())
            for sentence in answer(found).sentences:
                print("\n" + textwrap.fill(sentence, 88, break_on_hyphens=False))
    if not as_json:
        print(f"\nThe report is in {printable(str(out))}")
