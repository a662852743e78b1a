"""What a policy file says of itself, in its ONNX metadata."""

from typing import Any, Literal, TypeAlias

from pydantic import BaseModel

METADATA_KEY = "freshedge"
POLICY_FORMAT = 1

DecisionName: TypeAlias = Literal["refresh", "replacement"]


class Card(BaseModel, frozen=True):
    """Which decision a policy makes, what it reads, and how it was made."""

    format: int = POLICY_FORMAT
    decision: DecisionName
    feature_version: int
    training: dict[str, Any] = {}
    scores: dict[str, float] = {}
