"""The limit on how deeply a sensor's value may be nested."""

MAX_VALUE_DEPTH = 100
"""Readers and printers of JSON recurse, and one that runs out of stack loses the whole document."""
TOO_DEEP = f"the value is nested more than {MAX_VALUE_DEPTH} levels deep"


def is_too_deep(value: object) -> bool:
    """Whether parsed JSON has more levels of arrays and objects than the limit."""
    level = [value]
    for _ in range(MAX_VALUE_DEPTH + 1):
        containers = [entry for entry in level if isinstance(entry, list | dict)]
        if not containers:
            return False
        level = [inner for c in containers for inner in (c.values() if isinstance(c, dict) else c)]
    return True
