"""The RFC 3339 form of wall-clock times."""

from datetime import UTC, datetime, timedelta

_YEAR_1970 = datetime(1970, 1, 1, tzinfo=UTC)


def utc_of(ms: int) -> datetime:
    """The time that is this many milliseconds after 1970 began."""
    return _YEAR_1970 + timedelta(milliseconds=ms)


def format_stamp(utc: datetime) -> str:
    """RFC 3339 to the millisecond, such as `2026-01-05T10:00:00.250Z`."""
    return utc.replace(tzinfo=None).isoformat(timespec="milliseconds") + "Z"
