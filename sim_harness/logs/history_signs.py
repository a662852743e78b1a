"""The headers by which a history of values is known."""

from collections.abc import Sequence

from edge_agent.formats.tables import column_name

_TIME_COLUMNS = ("_time", "last_changed", "time", "timestamp", "datetime", "date_time", "date/time")
_TIME_COLUMNS_TOO = ("last_updated", "created_at", "ts", "date")


def time_column(names: Sequence[str], stated: str | None = None) -> int | None:
    """Where a header has its times. A unit or a zone may follow the name, as in `Time (UTC)`."""
    if stated:
        return names.index(column_name(stated)) if column_name(stated) in names else None
    bare = [name.partition("(")[0].partition("[")[0].rstrip("_") for name in names]
    words = (*_TIME_COLUMNS, *_TIME_COLUMNS_TOO)
    return next((bare.index(word) for word in words if word in bare), None)


def is_influx(names: Sequence[str]) -> bool:
    """Whether InfluxDB wrote this header."""
    is_first_version = names[0] == "name" and "time" in names[1:3]
    return is_first_version or "_time" in names or "iox::measurement" in names
