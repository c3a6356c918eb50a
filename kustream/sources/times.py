"""Read a time as people type it."""

import re
from datetime import UTC, datetime, timedelta

from dateutil import parser

from kustream.core.errors import ConfigError


def parse_time(text: str, *, is_end: bool = False) -> datetime:
    """A time in UTC unless it names a zone. As an end, a bare day, month or year includes all of it."""
    spelled = re.sub(r"^(\d{8})-S?(\d{6})$", r"\1T\2", text.strip(), flags=re.IGNORECASE)
    # dateutil would read UTC+10 as POSIX does, ten hours behind.
    spelled = re.sub(r"(UTC|GMT) ?(?=[+-])", "", spelled, flags=re.IGNORECASE)
    starts_with_year = bool(re.match(r"\d{4}(\D|$)|\d{8}", spelled))

    def read(default: datetime, *, dayfirst: bool = False) -> datetime:
        moment = parser.parse(spelled, default=default, dayfirst=dayfirst, tzinfos=_known_zone)
        return moment.replace(tzinfo=moment.tzinfo or UTC)

    try:
        earliest, latest = read(datetime(1, 1, 1)), read(datetime(1, 12, 31, 23))
        if earliest.year < 1970 or not (starts_with_year or re.search(r"\b\d{4}\b", spelled)):
            raise ValueError
        is_ambiguous = not starts_with_year and earliest != read(datetime(1, 1, 1), dayfirst=True)
    except (ValueError, OverflowError):
        raise ConfigError(f"cannot read {text!r} as a time; write it like 2014-12-06 or 2014-12-06T09:50Z") from None
    if is_ambiguous:
        raise ConfigError(f"{text!r} could be day/month or month/day; write it like 2014-12-06")
    return latest + timedelta(hours=1, microseconds=-1) if is_end and latest != earliest else earliest


def _known_zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("abbreviations such as EST name several zones")
    return offset
