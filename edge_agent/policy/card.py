"""A policy file's ONNX metadata, and the results of vetting the file."""

from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, PositiveInt

from edge_agent.core.items import Items

METADATA_KEY = "freshedge"
POLICY_FORMAT = 1

DecisionName: TypeAlias = Literal["refresh", "replacement", "tolerance"]


class Shape(BaseModel, frozen=True):
    """A fleet's number of nodes with sensors, and of items at each."""

    nodes: PositiveInt
    sensors: PositiveInt

    def __str__(self) -> str:
        return f"{self.nodes:,} x {self.sensors:,} (nodes x sensors at each)"

    @property
    def rows(self) -> int:
        """The items of the whole fleet."""
        return self.nodes * self.sensors

    def incompatibility(self, items: Items) -> str | None:
        """Why these items, be they only one node's, are not of such a fleet."""
        if others := set(items.fleet_shape) - {self.sensors}:
            return self.unlike(f"a node here has {max(others):,}")
        if (nodes := len(items.fleet_shape)) != self.nodes:
            return self.unlike(f"this one is {nodes:,} x {self.sensors:,}")
        if (items.slots != 1).any():
            return "made for nodes with refreshes_per_epoch = 1"
        return None

    def unlike(self, found: str) -> str:
        """The cause for refusing a file of this shape."""
        return f"made for a fleet of {self}, but {found}"


class Card(BaseModel, frozen=True, ser_json_inf_nan="constants"):
    """A policy file's metadata: its decision, what it reads, and how it was made."""

    format: int = POLICY_FORMAT
    decision: DecisionName
    feature_version: int
    shape: Shape | None = None
    """Of the only fleets that it fits, if it has an input for each sensor."""
    training: dict[str, Any] = {}
    scores: dict[str, float] = {}


class Findings(BaseModel, frozen=True):
    """The facts of a file that passed vetting. `seconds` is the time taken to score `rows`."""

    card: Card
    operators: list[str]
    parameters: int
    rows: int
    seconds: float


class VettingResult(BaseModel, frozen=True):
    """The findings, or why the file is unfit."""

    findings: Findings | None = None
    cause: str = ""
