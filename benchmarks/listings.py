"""What a listing costs as it grows, and how soon one without end is refused. The servers are the mocks."""

import os
import resource
import subprocess
import sys
import time
from contextlib import closing
from datetime import datetime, timedelta

from benchmarks.measure import MIB, PAIRS, Figure, paired_ratio
from testbed import endless
from testbed.mock_s3 import MockS3
from testbed.nasa import Nasa
from testbed.site import KUSTREAM

USUAL = {"pps://nrt": 240, "earthdata://GPM_2AKu": 5700, "s3": 5700}
"""Five days of the feed, and a year of orbits."""
CAP_SECONDS, CAP_MB = 5, 500
_CPU_OF_A_LISTING = """
import sys, time, kustream
repeats = int(sys.argv[3])
for _ in range(2):  # The first round also imports.
    began = time.process_time()
    for _ in range(repeats):
        assert len(kustream.list_granules(sys.argv[1])) == int(sys.argv[2])
print((time.process_time() - began) / repeats)
"""


def run(workload):
    with closing(Nasa()) as nasa, closing(MockS3()) as bucket:
        keys = {"AWS_ACCESS_KEY_ID": "dummy-key", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}
        environment = os.environ | nasa.environment | keys
        environment |= {"AWS_ENDPOINT_URL": bucket.url, "AWS_EC2_METADATA_DISABLED": "true", "no_proxy": "127.0.0.1"}
        for kind, usual in USUAL.items():
            address, seconds = bucket.address if kind == "s3" else kind, []
            # Both timings last about as long, so noise hits both alike.
            for count, repeats in ((usual, 10), (10 * usual, 1)) * PAIRS:
                nasa.feed = nasa.archive = dict.fromkeys(_names(count), b"x")
                bucket.objects = {f"incoming/{name}": b"x" for name in nasa.feed}
                command = [sys.executable, "-c", _CPU_OF_A_LISTING, address, str(count), str(repeats)]
                seconds.append(
                    float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
                )
            ratio, spread = paired_ratio(seconds[1::2], seconds[::2])
            yield Figure(f"{kind}: listing {10 * usual:,} granules / {usual:,}", ratio, 12, note=spread)
        for kind, case in endless.CASES:
            address = bucket.address if kind == "s3" else kind
            nasa.listing_fault = bucket.listing_fault = endless.listing(address, case)
            seconds, note = _refusal(address, environment)
            yield Figure(f"{kind}, {case}: CPU s to refuse", seconds, CAP_SECONDS, note=note)


def _names(count):
    for number in range(count):
        start = datetime(2015, 1, 1) + timedelta(minutes=93 * number)
        times = f"{start:%Y%m%d-S%H%M%S}-E{start + timedelta(minutes=92):%H%M%S}"
        yield f"2A.GPM.Ku.V9-20211125.{times}.{number:06}.V07A.HDF5"


def _refusal(address, environment):
    """The CPU seconds of the whole command, whose memory is capped."""
    began = time.perf_counter()
    process = subprocess.Popen(
        [*KUSTREAM, "fetch", address, "--list"], env=environment, stderr=subprocess.PIPE, text=True
    )
    resource.prlimit(process.pid, resource.RLIMIT_DATA, (CAP_MB * 10**6,) * 2)
    with process.stderr:
        lines = process.stderr.read().splitlines()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status and len(lines) == 1 and "past the limit" in lines[0], lines
    return (
        usage.ru_utime + usage.ru_stime,
        f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss * 1024 / MIB:.0f} MiB",
    )
