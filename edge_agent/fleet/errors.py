"""A fault in a fleet, with the keys that lead to it."""

from edge_agent.errors import BadInputError

Place = tuple[str | int, ...]


class FleetFaultError(BadInputError):
    """The reader of the fleet file turns `place` into a file and a line."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{'.'.join(map(str, place))}: {cause}")
        self.place = place
        self.cause = cause
