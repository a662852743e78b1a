"""Random edits of a fleet file's sensors, whose values say where they come from. No I/O."""

import random
from collections.abc import Iterable
from itertools import permutations
from typing import NamedTuple

NAMES, PATHS, FIELDS = "abcdefg", "pqrstuvwz", "xy"


def value_of(node: str, path: str, field: str) -> str:
    """As with a loopback address, the same source is another device when another node asks."""
    return f"{node}/{path}/{field}"


class EditedSensor(NamedTuple):
    """`node` fetches `path`, and the sensor is one `field` of the reply."""

    name: str
    node: str
    path: str
    field: str

    @property
    def value(self) -> str:
        return value_of(self.node, self.path, self.field)


_Sensors = list[EditedSensor]


class Edits:
    """Each of `KINDS` gives the sensors after one random edit."""

    def __init__(self, seed: str, nodes: Iterable[str]) -> None:
        self._draw, self._nodes = random.Random(seed), list(nodes)

    def first(self) -> _Sensors:
        """Two sources with two views each, and one with a single view."""
        nodes = dict(zip("pqr", self._draw.sample(self._nodes, 3), strict=True))
        views = zip("abcde", "ppqqr", "xyxyx", strict=True)
        return [EditedSensor(name, nodes[path], path, field) for name, path, field in views]

    def several(self, sensors: _Sensors) -> _Sensors:
        """After three edits of different kinds."""
        for kind in self._draw.sample(KINDS, 3):
            sensors = kind(self, sensors)
        return sensors

    def move_to_another_source(self, sensors: _Sensors) -> _Sensors:
        return _change(sensors, self._draw.choice(sensors), path=self._unused(sensors))

    def move_to_another_node(self, sensors: _Sensors) -> _Sensors:
        one = self._draw.choice(sensors)
        node = self._draw.choice([node for node in self._nodes if node != one.node])
        return [s._replace(node=node) if s.path == one.path else s for s in sensors]

    def rename(self, sensors: _Sensors) -> _Sensors:
        name = self._draw.choice([n for n in NAMES if n not in {s.name for s in sensors}])
        return _change(sensors, self._draw.choice(sensors), name=name)

    def swap_names(self, sensors: _Sensors) -> _Sensors:
        one, other = self._draw.sample(sensors, 2)
        names = {one.name: other.name, other.name: one.name}
        return [s._replace(name=names.get(s.name, s.name)) for s in sensors]

    def split(self, sensors: _Sensors) -> _Sensors:
        shared = [s for s in sensors if sum(s.path == other.path for other in sensors) > 1]
        path, node = self._unused(sensors), self._draw.choice(self._nodes)
        return _change(sensors, self._draw.choice(shared or sensors), path=path, node=node)

    def merge(self, sensors: _Sensors) -> _Sensors:
        one = self._draw.choice(sensors)
        into = self._draw.choice([s for s in sensors if s.path != one.path] or sensors)
        return _change(sensors, one, path=into.path, node=into.node)

    def change_extract(self, sensors: _Sensors) -> _Sensors:
        one = self._draw.choice(sensors)
        return _change(sensors, one, field=FIELDS.replace(one.field, ""))

    def reorder(self, sensors: _Sensors) -> _Sensors:
        return list(self._draw.choice([*permutations(sensors)][1:]))

    def _unused(self, sensors: _Sensors) -> str:
        return self._draw.choice([p for p in PATHS if p not in {s.path for s in sensors}])


def _change(sensors: _Sensors, one: EditedSensor, **keys: str) -> _Sensors:
    return [sensor._replace(**keys) if sensor == one else sensor for sensor in sensors]


KINDS = [
    *(Edits.move_to_another_source, Edits.move_to_another_node, Edits.rename, Edits.swap_names),
    *(Edits.split, Edits.merge, Edits.change_extract, Edits.reorder),
]
