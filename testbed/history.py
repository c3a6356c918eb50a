"""A register with a long, made-up history."""

import time
from contextlib import closing

from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.messages import Summary, short_hash
from kustream.stream.register.register import Register


def with_history(state, count, prefix="ku"):
    """`count` finished granules of 30 minutes each, with every hundredth missing. Their messages have left the bus."""
    fixed = {
        "satellite": "GPM",
        "library_id": "0123456789abcdef",
        "synthetic": True,
        "replayed": False,
        "replay_run": None,
    }
    fixed |= {"profiles": 2700, "corrected": 2600, "fallback": 100, "batches": [], "scans": 2571, "bad_scans": 0}
    fixed |= {"tiers": ["envelope", "nearest"], "tolerance": 0.4, "warnings": []}

    def record(number):
        start, arrived = 1_600_000_000 + (number + number // 99) * 1800, time.time() - 60 * (count - number)
        stem = f"2A.GPM.Ku.V1020260310.{time.strftime('%Y%m%d-S%H%M%S', time.gmtime(start))}-E000000.V08A"
        names = {
            "granule": f"{stem}.RT-NC",
            "uri": f"pps://nrt/radar/KuL2/{stem}.RT-NC",
            "product": f"{stem}.kustream.nc",
        }
        times = {
            "first_scan_time": start * 1000,
            "last_scan_time": start * 1000 + 1_799_300,
            "arrived": arrived,
            "finished": arrived + 9,
        }
        return Record(Topic.DONE, 0, -1, Summary(id="s", job=short_hash(number), **fixed, **names, **times).encode())

    with closing(Register(state, prefix)) as register:
        register.take([record(number) for number in range(count)])
