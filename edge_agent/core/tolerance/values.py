"""A sensor's value as the tracker takes it: a number, or a code that stands for anything else."""

import json
import math
from hashlib import blake2b
from typing import NamedTuple

NO_VALUE_WORDS = ("unavailable", "unknown")
"""What Home Assistant writes for a sensor that has no value."""


class TrackedValue(NamedTuple):
    """A number, and whether it is a code, of which only equality counts."""

    number: float
    is_code: bool


def tracked_value(value: object) -> TrackedValue | None:
    """That of a parsed JSON value, or None if it is no value. A number in quotes is a number."""
    if value is None or (isinstance(value, str) and value.strip().lower() in NO_VALUE_WORDS):
        return None
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            pass
        else:
            return TrackedValue(number, False) if math.isfinite(number) else None
    digest = blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=6).digest()
    return TrackedValue(float(int.from_bytes(digest)), True)
