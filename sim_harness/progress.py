"""The callback by which long work reports its progress."""

from collections.abc import Callable
from typing import TypeAlias

Progress: TypeAlias = Callable[[str, float], None]
"""Takes a few words on what is going on, and the share of it that is done."""


def silent(_doing: str, _share: float) -> None:
    """Show nothing."""
