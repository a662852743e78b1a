"""`freshedge certs`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from freshedge.options import JsonFlag
from freshedge.terminal import print_json, print_table

_Names = list[str] | None


def certs(
    fleet: Annotated[Path, Argument(metavar="FLEET", help="The fleet file.")],
    out: Annotated[Path, Option(metavar="DIR", help="Where the authority and the folders lie.")],
    reader: Annotated[
        _Names, Option(metavar="NAME", help="Add a reader. Default: one named reader.")
    ] = None,
    operator: Annotated[
        _Names, Option(metavar="NAME", help="Add an operator. Default: one named operator.")
    ] = None,
    host: Annotated[
        _Names, Option(metavar="[NODE=]HOST", help="Another host at which nodes are dialled.")
    ] = None,
    days: Annotated[
        int, Option(metavar="N", min=1, max=7300, help="How long a new certificate lasts.")
    ] = 730,
    renew: Annotated[
        bool, Option("--renew", help="Give everyone a new key and certificate.")
    ] = False,
    revoke: Annotated[
        _Names, Option(metavar="ROLE:NAME", help="Void all the certificates that it has had.")
    ] = None,
    new_token: Annotated[bool, Option("--new-token", help="Replace the HTTP token.")] = False,
    authority: Annotated[
        Literal["add", "switch", "drop"] | None,
        Option(help="Take the next step in replacing the authority."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a fleet's authority, and a folder for each node, reader and operator.

    Run again, it makes only what is missing or no longer valid.
    """
    from edge_agent.access.authority import Rotation
    from edge_agent.access.issuing import IssueRequest, issue_all
    from edge_agent.fleet.loading import read_fleet

    order = IssueRequest(
        readers=reader or (),
        operators=operator or (),
        hosts=host or (),
        days=days,
        renew=renew,
        revoke=revoke or (),
        new_token=new_token,
        rotation=Rotation(authority) if authority else None,
    )
    rows = [
        {
            "role": done.holder.role.value,
            "name": done.holder.name,
            "change": done.change,
            "expires": f"{done.expires_at:%Y-%m-%d}" if done.expires_at else None,
            "folder": str(done.folder),
        }
        for done in issue_all(read_fleet(fleet), out, order)
    ]
    if as_json:
        print_json({"holders": rows})
        return
    print_table(list(rows[0]), ([cell or "-" for cell in row.values()] for row in rows), left=5)
    if any(row["change"] in ("renewed", "updated") for row in rows):
        print("\nHand out the folders that changed, and reload their nodes.")
