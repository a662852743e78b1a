"""A fault in a fleet, with the keys that lead to it."""

from edge_agent.errors import BadInputError

KeyPath = tuple[str | int, ...]


class FleetFaultError(BadInputError):
    """A fault in a fleet. The reader of its file turns `key_path` into a file and a line."""

    def __init__(self, key_path: KeyPath, cause: str) -> None:
        super().__init__(f"{'.'.join(map(str, key_path))}: {cause}")
        self.key_path = key_path
        self.cause = cause
