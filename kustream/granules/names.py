"""What the name of a NASA or JAXA file says about it."""

import re
from datetime import UTC, datetime, timedelta

_NAME_TIMES = {r"(\d{8}-S\d{6})-E\d{6}": "%Y%m%d-S%H%M%S", r"GPMCOR_[A-Z]+_(\d{10})_": "%y%m%d%H%M"}


def start_in_name(name: str) -> datetime | None:
    """The start time in a NASA or JAXA file name."""
    for pattern, layout in _NAME_TIMES.items():
        if found := re.search(pattern, name.upper()):
            try:
                return datetime.strptime(found[1], layout).replace(tzinfo=UTC)
            except ValueError:
                return None
    return None


def stop_in_name(name: str) -> datetime | None:
    """The end time in a NASA or JAXA file name. It gives no date, and may lie past midnight."""
    start, found = start_in_name(name), re.search(r"(?:-S\d{6}-E|_\d{10}_)(\d\d)(\d\d)(\d\d)?", name.upper())
    if not start or not found:
        return None
    hours, minutes, seconds = (int(part or 59) for part in found.groups())
    stop = start.replace(hour=0, minute=0, second=0) + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return stop if stop >= start else stop + timedelta(days=1)


def version_in_name(name: str) -> str | None:
    """The product version in a NASA or JAXA file name, such as V07A. An earlier V in it is the algorithm's."""
    found = re.search(r"(?:\.V|^GPMCOR_.*_)(\d\d[A-Z])\.", name.upper())
    return found and f"V{found[1]}"
