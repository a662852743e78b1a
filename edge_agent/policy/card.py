"""What a policy file says of itself, in its ONNX metadata, and what vetting says of it."""

from typing import Any, Literal, TypeAlias

from pydantic import BaseModel

METADATA_KEY = "freshedge"
POLICY_FORMAT = 1

DecisionName: TypeAlias = Literal["refresh", "replacement"]


class Card(BaseModel, frozen=True, ser_json_inf_nan="constants"):
    """Which decision a policy makes, what it reads, and how it was made."""

    format: int = POLICY_FORMAT
    decision: DecisionName
    feature_version: int
    training: dict[str, Any] = {}
    scores: dict[str, float] = {}


class Findings(BaseModel, frozen=True):
    """What vetting found in a fit file. `seconds` is the time that it took to score `rows`."""

    card: Card
    operators: list[str]
    parameters: int
    rows: int
    seconds: float


class Verdict(BaseModel, frozen=True):
    """The findings, or why the file is unfit."""

    findings: Findings | None = None
    cause: str = ""
