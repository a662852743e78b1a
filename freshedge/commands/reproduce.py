"""`freshedge reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cloud_trainer.papers import PAPERS, load_paper
from edge_agent.formats.escaping import printable
from freshedge.options import JsonFlag
from freshedge.terminal import print_json, progress


def reproduce(
    paper: Annotated[str, Argument(metavar="PAPER", help=f"One of {', '.join(PAPERS)}.")],
    quick: Annotated[
        bool, Option("--quick", help="A smoke run, too short to judge any claim.")
    ] = False,
    out: Annotated[
        Path, Option(metavar="DIR", help="Write into DIR/PAPER, or DIR/PAPER-quick.")
    ] = Path("reproduced"),
    workers: Annotated[
        int, Option(metavar="N", min=1, help="Jobs run at once, without --ray.")
    ] = 2,
    ray: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the jobs on the Ray cluster at HOST:PORT.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a paper's experiments, and judge its claims. Finished jobs are not run again."""
    chosen = load_paper(paper)

    from cloud_trainer.papers import runner
    from cloud_trainer.papers.report import SMOKE_RUN

    with progress() as tell:
        report = runner.reproduce(chosen, out, quick=quick, workers=workers, ray=ray, progress=tell)
    if quick:
        print(SMOKE_RUN, file=sys.stderr)
    if as_json:
        print_json(report)
        return
    for found in report.claims:
        figures = f"paper {found.paper}, measured {found.measured}"
        print(f"{found.claim}\n  {figures}: {found.verdict} ({found.reason})")
    print(f"\nPlots, tables and raw results are in {printable(report.folder)}.")
