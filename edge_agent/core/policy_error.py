"""How a policy's failure is reported."""

_LONGEST_CAUSE = 300


class PolicyError(Exception):
    """A policy has failed, for the reason in the message."""


def cause_of(error: Exception) -> str:
    """Whatever a policy raised, as one short line."""
    return " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
