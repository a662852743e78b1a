"""The tree that a fleet's nodes form."""

from collections import Counter
from collections.abc import Sequence

from edge_agent.fleet.errors import FleetFaultError
from edge_agent.fleet.schema import NodeSpec
from edge_agent.formats.suggestions import did_you_mean
from edge_agent.limits import MAX_TREE_LEVELS


class Tree:
    """Nodes by their number in the file, with one root and no loop."""

    def __init__(self, nodes: Sequence[NodeSpec]) -> None:
        self.names = [node.name for node in nodes]
        self.number: dict[str, int] = {}
        for number, name in enumerate(self.names):
            if self.number.setdefault(name, number) != number:
                raise FleetFaultError(("node", number, "name"), "an earlier node has this name")
        self.parent = [
            None if node.parent is None else self.find(node.parent, ("node", number, "parent"))
            for number, node in enumerate(nodes)
        ]
        self.lineage = [self._climb(number) for number in range(len(nodes))]
        """For each node: itself, its parent, and so on up to the root."""
        self.root, *others = [node for node, parent in enumerate(self.parent) if parent is None]
        if others:
            raise FleetFaultError(
                ("node", others[0]),
                f"has no parent, and nor has {self.names[self.root]!r}; a fleet has one root",
            )
        parents = set(self.parent)
        self.is_leaf = [number not in parents for number in range(len(nodes))]
        self.leaves = sum(self.is_leaf)
        self.neighbours = [self._neighbours(number, node) for number, node in enumerate(nodes)]
        """For each node: those that it asks before its parent, in order."""

    def find(self, name: str, key_path: tuple[str | int, ...]) -> int:
        """The number of the node that the file names at `key_path`."""
        if name not in self.number:
            hint = did_you_mean(name, self.names)
            raise FleetFaultError(key_path, f"no node is named {name!r:.200}{hint}")
        return self.number[name]

    def next_hop(self, start: int, goal: int) -> int:
        """The parent or child of `start` on the way to another node."""
        lineage = self.lineage[goal]
        return lineage[lineage.index(start) - 1] if start in lineage else self.lineage[start][1]

    def way(self, start: int, goal: int) -> list[int]:
        """The nodes from `start` to `goal`, both included."""
        way = [start]
        while way[-1] != goal:
            way.append(self.next_hop(way[-1], goal))
        return way

    def _neighbours(self, number: int, node: NodeSpec) -> list[int]:
        key_path = ("node", number, "neighbours")
        numbers = [self.find(name, key_path) for name in node.neighbours]
        if number in numbers:
            raise FleetFaultError(key_path, "a node is not its own neighbour")
        for name, times in Counter(node.neighbours).items():
            if times > 1:
                raise FleetFaultError(key_path, f"{name!r} is named twice")
        return numbers

    def _climb(self, start: int) -> list[int]:
        lineage = [start]
        while (parent := self.parent[lineage[-1]]) is not None:
            if parent in lineage:
                loop = " -> ".join(self.names[node] for node in [*lineage, parent])
                raise FleetFaultError(("node", start, "parent"), f"a loop of parents: {loop}")
            lineage.append(parent)
            if len(lineage) > MAX_TREE_LEVELS:
                cause = f"a tree has at most {MAX_TREE_LEVELS} levels"
                raise FleetFaultError(("node", start, "parent"), cause)
        return lineage
