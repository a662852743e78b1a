"""From the names in a log to the numbers of a fleet's sensors and nodes."""

import numpy as np
from pydantic import ValidationError

from edge_agent.core.arrays import Ints
from edge_agent.fleet.fleet import Fleet
from edge_agent.fleet.schema import FleetSpec, SensorSpec
from edge_agent.hints import did_you_mean

OWN_NODE = -1


class UnknownNameError(LookupError):
    """A row names a sensor or a node that the fleet lacks. Finding the nearest one is slow."""

    def __init__(self, kind: str, name: str, known: dict[str, int]) -> None:
        self._kind, self._name, self._known = kind, name, known

    def __str__(self) -> str:
        hint = did_you_mean(self._name, self._known)
        return f"the fleet has no {self._kind} {self._name!r:.200}{hint}"


class FleetNames:
    """The names of a fleet that the user gave."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._nodes = {**fleet.tree.number, "": OWN_NODE}

    def numbers(self, key: str, node: str) -> tuple[int, int]:
        """The numbers of a row's sensor and node."""
        sensors = self._fleet.sensor_number
        if key not in sensors:
            raise UnknownNameError("sensor", key, sensors)
        if node not in self._nodes:
            raise UnknownNameError("node", node, self._fleet.tree.number)
        return sensors[key], self._nodes[node]

    def settle(self, sensor: Ints, node: Ints) -> tuple[Fleet, Ints, Ints]:
        """The fleet, and the rows' sensors and nodes in it."""
        fleet = self._fleet
        own_node = fleet.items.node[fleet.sensor_item[sensor]]
        return fleet, sensor, np.where(node == OWN_NODE, own_node, node)


class LogNames:
    """Without a fleet there is one node, and each key is a sensor with the default settings."""

    def __init__(self) -> None:
        self._number: dict[str, int] = {}
        self._sensors: list[SensorSpec] = []

    def numbers(self, key: str, _node: str) -> tuple[int, int]:
        """The numbers of a row's sensor and node."""
        if key not in self._number:
            try:
                self._sensors.append(SensorSpec(name=key))
            except ValidationError:
                raise ValueError(f"the key {key!r:.200} holds a control character") from None
            self._number[key] = len(self._number)
        return self._number[key], 0

    def settle(self, sensor: Ints, node: Ints) -> tuple[Fleet, Ints, Ints]:
        """A fleet of the sensors in the order of their first reads, whatever the file's order."""
        read, first_rows = np.unique(sensor, return_index=True)
        in_order = read[first_rows.argsort()]
        renumbered = np.zeros(len(self._sensors), np.int64)
        renumbered[in_order] = np.arange(len(in_order))
        fleet = Fleet(FleetSpec(sensor=[self._sensors[number] for number in in_order]))
        return fleet, renumbered[sensor], node
