"""Reading the fleet file and the certificates again, while the node serves."""

import asyncio
import logging
from pathlib import Path

from edge_agent.daemon.generation.generation import Migration
from edge_agent.daemon.node.node import Node
from edge_agent.daemon.topology import Topology
from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.loading import read_fleet
from edge_agent.v1.operator_pb2 import ReloadFleetResponse

_log = logging.getLogger(__name__)


async def reload_fleet(node: Node) -> ReloadFleetResponse:
    """Put the file in force, or raise `BadInputError` having changed nothing."""
    async with node.reloading:
        keyring, keys = node.keyring, node.topology.fleet.spec.trusted_keys
        try:
            folder = await asyncio.to_thread(keyring.read) if keyring else None
            migration, response = await asyncio.to_thread(_prepare, node)
        except Exception as error:  # whatever the file sets off, the node must go on serving
            node.metrics.reloads_refused.inc()
            cause = str(error)
            if not isinstance(error, BadInputError):
                cause = f"{node.topology.fleet.path}: could not be taken in: {type(error).__name__}"
            _log.error("the fleet file is not reloaded: %s", cause)
            raise BadInputError(cause) from None
        node.change_generation(migration)
        if keyring and folder and keyring.use(folder):
            _log.info("new credentials are in force, good until %s", keyring.earliest_expiry())
        if set(keys) != set(keys_now := node.topology.fleet.spec.trusted_keys):
            _log.warning("trusted_keys were %s, and are now %s", keys, keys_now)
    node.metrics.reloads_accepted.inc()
    _log.info("reloaded: %d sensors joined, %d left", response.joined, response.left)
    return response


def _prepare(node: Node) -> tuple[Migration, ReloadFleetResponse]:
    """All that is slow or can fail."""
    old = node.topology
    path = old.fleet.path
    if path.exists() and not path.is_file():
        raise BadInputError(f"{path}: is not a file that can be read again")
    fleet = read_fleet(path, to_serve=True)
    _refuse_fixed_changes(path, old, fleet)
    topology, policy = Topology(fleet, fleet.tree.number[old.name]), node.policies.refresh
    if cause := policy.incompatibility(topology.own_items):
        raise BadInputError(f"{path}: does not fit policy {policy.name}: {cause}")
    before, after = old.fleet.sensor_number.keys(), fleet.sensor_number.keys()
    return Migration(node.generation, node.new_generation(topology)), ReloadFleetResponse(
        node=old.name, sensors=len(after), joined=len(after - before), left=len(before - after)
    )


def _refuse_fixed_changes(path: Path, topology: Topology, fleet: Fleet) -> None:
    if topology.fleet.spec.trusted_keys and not fleet.spec.trusted_keys:
        cause = "with none the node would take unsigned policies; that takes a restart"
        raise BadInputError(f"{path}: trusted_keys: {cause}")
    before, after = _fixed(topology.fleet, topology.name), _fixed(fleet, topology.name)
    for key in {**before, **after}:
        if before.get(key) != after.get(key):
            was, now = before.get(key, "absent"), after.get(key, "absent")
            raise BadInputError(f"{path}: {key}: was {was} and is {now}; that takes a restart")


def _fixed(fleet: Fleet, name: str) -> dict[str, str]:
    """The tree, the epoch, and where and how this node listens or dials."""
    fixed = {"epoch_seconds": repr(fleet.spec.epoch_seconds)}
    fixed["insecure"] = str(fleet.spec.insecure).lower()
    for spec in fleet.nodes:
        fixed[f"node {spec.name!r}"] = f"a child of {spec.parent!r}" if spec.parent else "the root"
    if (node := fleet.tree.number.get(name)) is not None:
        fixed[f"node {name!r}, http"] = str(fleet.http_address(node))
        fixed[f"node {name!r}, listen"] = fleet.nodes[node].listen or "absent"
        for at in fleet.tree.lineage[node][:2]:
            fixed[f"node {fleet.tree.names[at]!r}, grpc"] = str(fleet.grpc_address(at))
    return fixed
