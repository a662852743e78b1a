"""`freshedge policy`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from edge_agent.errors import BadInputError
from edge_agent.files import read_bytes
from edge_agent.limits import MAX_POLICY_BYTES
from freshedge.options import JsonFlag
from freshedge.terminal import print_json, print_table, printable

app = Typer(help="Push a policy to a node, or see which ones run.")

ToOption = Annotated[str, Option("--to", metavar="HOST:PORT", help="A node's gRPC address.")]


@app.command()
def push(
    path: Annotated[Path, Argument(metavar="FILE.onnx", help="A policy that `train` wrote.")],
    address: ToOption,
) -> None:
    """Put a policy in force on a node, while it serves. The file says what it decides."""
    from edge_agent.client import Client

    model = read_bytes(path, MAX_POLICY_BYTES)
    with Client(address) as client:
        try:
            pushed = client.push_policy(model)
        except BadInputError as error:
            raise BadInputError(f"{path}: {error}") from None
    verb = "refreshes" if pushed.decision == "refresh" else "evicts"
    print(printable(f"{pushed.node.name} now {verb} by {getattr(pushed.node, pushed.decision)}"))


@app.command()
def status(address: ToOption, as_json: JsonFlag = False) -> None:
    """Show the policies of a node and of those below it."""
    from edge_agent.client import Client

    with Client(address) as client:
        fleet = client.status()
    if as_json:
        print_json(fleet)
        return
    rows = [
        [
            node.name,
            node.refresh,
            node.replacement,
            "; ".join(filter(None, [node.fallback, node.state_fault])),
        ]
        for node in fleet.nodes
    ]
    rows += [[name, "-", "-", "not connected"] for name in fleet.unreachable]
    print_table(["node", "refresh", "replacement", "note"], rows, left=4)
