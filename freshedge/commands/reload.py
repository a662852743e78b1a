"""`freshedge reload`."""

from freshedge.commands.policy import ToOption
from freshedge.terminal import printable


def reload(address: ToOption) -> None:
    """Have a node read its fleet file again, while it serves."""
    from edge_agent.client import Client

    with Client(address, timeout_seconds=120) as client:
        done = client.reload()
    line = f"{done.node} reloaded; sensors: {done.sensors:,}, joined: {done.joined:,}"
    print(printable(f"{line}, left: {done.left:,}"))
