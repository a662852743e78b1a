"""`freshedge reload`."""

from edge_agent.formats.escaping import printable
from freshedge.commands.policy import ToOption
from freshedge.options import CertsOption


def reload(address: ToOption, certs: CertsOption = None) -> None:
    """Have a node read its fleet file and certificates again, while it serves."""
    from edge_agent.client.client import Client

    with Client(address, timeout_seconds=120, certs=certs) as client:
        done = client.reload()
    line = f"{done.node} reloaded; sensors: {done.sensors:,}, joined: {done.joined:,}"
    print(printable(f"{line}, left: {done.left:,}"))
