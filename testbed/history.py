"""Made-up records in a register, for tests that need a history and no real granules."""

import itertools
import time
from contextlib import closing

from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.messages import Summary, short_hash
from kustream.stream.register.register import Register

_FIXED = {
    "id": "s",
    "satellite": "GPM",
    "library_id": "0123456789abcdef",
    "synthetic": True,
    "replayed": False,
    "replay_run": None,
    "profiles": 2700,
    "corrected": 2600,
    "fallback": 100,
    "batches": [],
    "scans": 2571,
    "bad_scans": 0,
    "tiers": ["envelope", "nearest"],
    "tolerance": 0.4,
    "warnings": [],
}
_jobs = itertools.count()


def feed_name(start, minutes=30):
    """The name of a granule in the live feed that starts at a Unix time."""
    first = time.strftime("%Y%m%d-S%H%M%S", time.gmtime(start))
    last = time.strftime("E%H%M%S", time.gmtime(start + 60 * minutes - 1))
    return f"2A.GPM.Ku.V1020260310.{first}-{last}.V08A.RT-NC"


def summary(start, minutes=30, **fields):
    """Of a granule that starts at a Unix time, and was finished just now. `fields` override any of that."""
    name, now = fields.get("granule") or feed_name(start, minutes), time.time()
    usual = {
        "job": short_hash("made up", next(_jobs)),
        "granule": name,
        "uri": f"pps://nrt/radar/KuL2/{name}",
        "product": f"{name.rpartition('.')[0]}.kustream.nc",
        "first_scan_time": start * 1000,
        "last_scan_time": (start + 60 * minutes) * 1000 - 700,
        "arrived": now,
        "finished": now,
        "replayed": bool(fields.get("replay_run")),
    }
    return Summary(**_FIXED | usual | fields)


def record(state, *summaries, prefix="ku"):
    """Enter summaries whose messages have since left the bus."""
    with closing(Register(state, prefix)) as register:
        register.take([Record(Topic.DONE, 0, -1, each.encode()) for each in summaries])


def with_history(state, count, prefix="ku"):
    """`count` finished granules of 30 minutes each, with every hundredth missing."""
    summaries = []
    for number in range(count):
        start, arrived = 1_600_000_000 + (number + number // 99) * 1800, time.time() - 60 * (count - number)
        summaries.append(summary(start, arrived=arrived, finished=arrived + 9))
    record(state, *summaries, prefix=prefix)
