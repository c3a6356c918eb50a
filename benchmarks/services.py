"""Latency, bytes and idle cost of the running services, on real brokers."""

import functools
import os
import shutil
import time
from contextlib import closing

import numpy as np

from benchmarks.measure import Figure, family
from kustream.stream.bus.bus import Topic
from kustream.stream.watcher.ledger import Ledger
from testbed.brokers import ApacheKafka, Tansu
from testbed.site import Site

ARRIVALS, OLD_FILES, IDLE_SECONDS = 40, 100_000, 120
_REBALANCE_SECONDS = 8


def run(workload):
    def site(kafka):
        folder = workload.scratch / f"site-{time.monotonic_ns()}"
        return closing(Site(folder, workload.library(10**6), kafka))

    with Tansu() as tansu, ApacheKafka(workload.scratch / "broker") as apache:
        for bus, kafka in (("embedded", None), ("Tansu", tansu.section), ("Apache Kafka", apache.section)):
            with site(kafka) as fresh:
                seconds = _latencies(fresh, workload.synthetic_orbit(30 / 92))
            yield Figure(
                f"{bus}: rename to ku.done, 95th percentile, s",
                np.percentile(seconds, 95),
                1,
                note=f"median {np.median(seconds):.2f}",
            )
            if bus != "Tansu":  # It keeps no files to measure.
                yield from _sizes(bus, workload, functools.partial(site, kafka))
    with Tansu() as tansu, site(None) as embedded, site(tansu.section) as on_kafka:
        for bus, share in zip(("embedded", "Tansu"), _idle_percent([embedded, on_kafka]), strict=True):
            yield Figure(f"{bus}: idle `run`, 100,000 old files, % of a core", share, 1, note=f"over {IDLE_SECONDS} s")


def _sizes(bus, workload, site):
    """By the size of the files that hold the messages."""
    for name, granule, target in (("the orbit", workload.orbit, 470), ("heavy convection", workload.heavy, None)):
        if granule:
            with site() as fresh:
                fresh.drop(granule)
                fresh.run("run", "--drain")
                files = [*workload.scratch.glob(f"broker/*/{fresh.config.topic_prefix}.*/*.log")]
                stored = sum(file.stat().st_size for file in (*files, *fresh.config.state.glob("bus.sqlite*")))
                yield Figure(f"{bus}: bytes for a profile of {name}", stored / fresh.summaries()[0].profiles, target)


def _latencies(site, granule):
    """Until a reader has the summary, so the reader's own wait is included."""
    site.start("run").ready()
    seconds, staged = [], site.folder / "staged"
    with site.bus() as bus:
        done = bus.read(Topic.DONE, follow=True)
        for number in range(ARRIVALS + 1):
            with shutil.copyfile(granule, staged).open("ab") as file:
                file.write(b"%d" % number)  # Makes it a new granule.
                os.fsync(file.fileno())
            time.sleep(number * 0.618 % 1 / 2)
            started = time.perf_counter()
            staged.rename(site.inbox / "granule.HDF5")
            next(done)
            seconds.append(time.perf_counter() - started)
        done.close()
    return seconds[1:]  # The first waits for the group to form.


def _idle_percent(sites):
    for site in sites:
        with closing(Ledger(site.config.state)) as ledger, ledger._database.transaction() as database:
            for number in range(OLD_FILES):
                (path := site.inbox / f"2A.GPM.Ku.{number:06}.HDF5").touch()
                database.execute("INSERT INTO files VALUES (?, 0, ?)", (path.name.encode(), path.stat().st_mtime_ns))
    services = [site.start("run").ready() for site in sites]
    time.sleep(_REBALANCE_SECONDS)

    def cpu():
        return np.array([sum(sum(part.cpu_times()[:2]) for part in family(one.process.pid)) for one in services])

    before = cpu()
    time.sleep(IDLE_SECONDS)
    return 100 * (cpu() - before) / IDLE_SECONDS
