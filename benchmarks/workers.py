"""How much more two workers do than one, with the broker on the same machine."""

import statistics
import time
from contextlib import closing

import psutil

from benchmarks.measure import PAIRS, Figure, paired_ratio
from kustream.stream.bus.bus import Topic
from testbed.brokers import Tansu, wait_until
from testbed.site import Site

ORBITS = 36
_REBALANCE_SECONDS = 8


def run(workload):
    """On Tansu. Kafka 0.9 compresses each message again, and so takes much of a core for itself."""
    runs = {1: [], 2: []}
    for workers in (1, 2) * PAIRS:
        folder = workload.scratch / f"site-{time.monotonic_ns()}"
        with Tansu() as broker, closing(Site(folder, workload.library(10**6), broker.section)) as site:
            site.fresh = True
            runs[workers].append(
                _replay(site, workers, workload.orbits(ORBITS), psutil.Process(broker.server.process.pid))
            )
    (one, _), (two, broker_cores) = (zip(*runs[workers], strict=True) for workers in (1, 2))
    ratio, spread = paired_ratio(two, one)
    rates = f"{statistics.median(two):.2f}, {statistics.median(one):.2f} orbits/s"
    yield Figure("two workers' throughput / one's", ratio, at_least=1.8, note=f"{spread}; {rates}")
    yield Figure("the broker's own CPU beside two workers, cores", statistics.median(broker_cores))


def _replay(site, workers, orbits, broker):
    """Orbits a second, and the cores that the broker kept busy meanwhile."""
    for worker in [site.start("work") for _ in range(workers)]:
        worker.ready()
    time.sleep(_REBALANCE_SECONDS)
    before = sum(broker.cpu_times()[:2])
    site.run("replay", *orbits)
    wait_until(lambda: site.backlog(Topic.REPLAY) == 0, timeout=300, step=3)
    broker_seconds, summaries = sum(broker.cpu_times()[:2]) - before, site.summaries()
    seconds = max(summary.finished for summary in summaries) - min(summary.arrived for summary in summaries)
    return len(orbits) / seconds, broker_seconds / seconds
