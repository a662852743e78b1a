"""What a user may say about a log that the file itself does not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogOptions:
    """One field for each flag. A column that is named here must be in the log."""

    key_column: str | None = None
    time_column: str | None = None
    node_column: str | None = None
    count_column: str | None = None
    time_format: str | None = None
    log_format: str | None = None
    skip_unknown: bool = False

    @property
    def names_a_column(self) -> bool:
        """Whether the user takes the log for a table."""
        return any((self.key_column, self.time_column, self.node_column, self.count_column))
