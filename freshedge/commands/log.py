"""`freshedge log`."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from edge_agent.formats.escaping import printable
from edge_agent.formats.files import check_writable, replacing
from freshedge.options import CertsOption, FromOption
from freshedge.terminal import progress

app = Typer(help="Fetch the reads that a fleet has logged.")


@app.command()
def pull(
    address: FromOption,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write here, and not to standard output.")
    ] = None,
    certs: CertsOption = None,
) -> None:
    """Give the request logs of a node and all below it, as a table for `replay` and `train`."""
    from edge_agent.client.client import Client
    from edge_agent.client.request_log import write_log

    if out:
        check_writable(out)
    with Client(address, certs=certs) as client:
        if out:
            with progress() as report, replacing(out) as file:
                rows = client.pull_log(partial(report, "pulling the logs"), _name_absence)
                reads = write_log(rows, file)
            print(printable(f"{out}: {reads:,} reads"))
        else:
            write_log(client.pull_log(on_absence=_name_absence), sys.stdout.buffer)


def _name_absence(node: str, cause: str) -> None:
    print(printable(f"freshedge: the log of {node} is missing: {cause}"), file=sys.stderr)
