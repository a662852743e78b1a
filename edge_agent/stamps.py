"""Wall-clock times as readers see them."""

from datetime import datetime


def format_stamp(utc: datetime) -> str:
    """RFC 3339 to the millisecond, such as `2026-01-05T10:00:00.250Z`."""
    return utc.replace(tzinfo=None).isoformat(timespec="milliseconds") + "Z"
