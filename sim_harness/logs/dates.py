"""The ways in which logs and spreadsheets spell a date."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

from dateutil import parser

ORDERS = ("day-first", "month-first")

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_WEB = re.compile(rf"(\d\d)/({'|'.join(_MONTHS)})/(\d{{4}}):(.*?) ?([-+]\d{{4}})?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)(.*)")
_SPREADSHEET = re.compile(
    r"([12]\d{3})([-/])(\d\d?)\2(\d\d?) (\d\d?):(\d\d)(?::(\d\d))?(?:\s([AP])M)?", re.ASCII
)
_LONGEST_CHARACTERS = 100
_OFFSET_FROM_UTC = re.compile(r"(?:UTC|GMT)(?=[-+]\d)")
_UNLIKE_DEFAULTS = (datetime(2000, 1, 1), datetime(2004, 3, 2))  # noqa: DTZ001


def read_date(text: str) -> dict[str, datetime]:
    """What the text may mean: by order where day and month could swap, else under the key ''.

    It is empty if the text is no date.
    """
    if len(text) > _LONGEST_CHARACTERS:
        return {}
    if web := _WEB.fullmatch(text):
        text = f"{web[3]}-{_MONTHS.index(web[2]) + 1:02}-{web[1]}T{web[4]}{web[5] or ''}"
    if not (parts := _YEAR_LAST.fullmatch(text)):
        spellings = {"": text}
    else:
        first, mark, second, year, rest = parts.groups()
        year = year if len(year) == 4 else ("19" if year >= "69" else "20") + year
        spellings = {
            "day-first": f"{year}-{second:0>2}-{first:0>2}{rest}",
            "month-first": f"{year}-{first:0>2}-{second:0>2}{rest}",
        }
        if mark == "." or int(first) == int(second):
            spellings = {"": spellings["day-first"]}
        # Left alone, dateutil would swap an impossible month with the day.
        spellings = {order: iso for order, iso in spellings.items() if iso[5:7] <= "12"}
    return {order: moment for order, iso in spellings.items() if (moment := _parse(iso))}


def seconds_since_1970(moment: datetime) -> float:
    """A time without an offset counts as UTC, so that no result depends on the machine's zone."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _parse(text: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    # dateutil would take a hundred times as long.
    if (parts := _SPREADSHEET.fullmatch(text)) and not (parts[8] and int(parts[5]) > 12):
        year, month, day, hour, minute, second = (int(parts[n] or 0) for n in (1, 3, 4, 5, 6, 7))
        hour = hour % 12 + 12 * (parts[8] == "P") if parts[8] else hour
        with suppress(ValueError):
            return datetime(year, month, day, hour, minute, second)  # noqa: DTZ001
    if re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", text):
        return None
    # dateutil reads GMT+2 as POSIX does, with the sign reversed.
    text = _OFFSET_FROM_UTC.sub("", " ".join(text.split()))
    with suppress(ValueError, ArithmeticError):
        one, other = (
            parser.parse(text, default=default, tzinfos=_zone) for default in _UNLIKE_DEFAULTS
        )
        # They differ if the text left the year, month or day to the default.
        return one if one == other else None
    return None


def _zone(name: str | None, offset_seconds: int | None) -> timezone | None:
    if offset_seconds is not None:
        return timezone(timedelta(seconds=offset_seconds))
    if name:
        raise ValueError(f"{name} stands for different offsets in different places")
    return None
