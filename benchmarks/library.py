"""From one to ten million standards."""

import shutil
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import psutil

import kustream
from benchmarks.measure import MIB, Figure, best_seconds, family, peak_mib, timed
from kustream.core.attenuation import profile_increments
from kustream.core.matching import prefilter
from kustream.core.matching.matches import MatchFlag, MatchSettings
from kustream.granules.granule import LAND_SURFACES
from kustream.granules.opening import open_granule
from kustream.library_store.search import match
from testbed import brute_force
from testbed.brokers import wait_until
from testbed.rain import ocean_profiles
from testbed.site import KUSTREAM, Site

LARGE = 10**7
QUERY_SEED = 10**6
"""No library is built from this one."""


def run(workload):
    peak, build_seconds = peak_mib(workload.build_command(LARGE), "Rss")
    yield Figure("10 M: peak RSS of the build, all processes, MiB", peak, 2048, note=f"{build_seconds:.0f} s")
    folder = workload.library(LARGE)
    small, large = kustream.open_library(workload.library(10**6)), kustream.open_library(folder)
    yield Figure("10 M: opening, s", best_seconds(lambda: kustream.open_library(folder), 1), 0.1)
    yield Figure("10 M: bytes a standard", large.info()["bytes"] / len(large), 300, note=f"{len(large):,} standards")
    yield from _matching(workload, small, large)
    del small, large
    yield from _sharing(workload, folder)

    copy = shutil.copytree(folder, workload.scratch / "appended")
    append_seconds, _ = timed([*KUSTREAM, "library", "build", workload.orbit, "--out", copy, "--append"])
    yield Figure(
        "10 M: appending an orbit / building", append_seconds / build_seconds, 0.1, note=f"{append_seconds:.1f} s"
    )
    shutil.rmtree(copy)
    wall, cpu = timed([*KUSTREAM, "library", "build", *workload.orbits(24), "--out", workload.scratch / "read"])
    yield Figure("library build: cores kept busy", cpu / wall, note=f"{wall / 24:.2f} s an orbit")


def _growth(name, batches, small, large):
    """The two libraries take turns, so that a slow spell of the machine hits both."""
    increments = [profile_increments(batch, kustream.Coefficients()) for batch in batches]

    def match_all(library):
        return [match(library, *pair, MatchSettings())[0].flag for pair in zip(batches, increments, strict=True)]

    flags = [np.concatenate(match_all(library)) for library in (small, large)]
    rounds = [[best_seconds(partial(match_all, library), 1) for library in (small, large)] for _ in range(9)]
    few, many = np.median(rounds, axis=0) / len(flags[0]) * 1e6
    shares = " and ".join(f"{np.mean(part == MatchFlag.ENVELOPE):.0%}" for part in flags)
    note = f"{few:.1f} and {many:.1f} microseconds a profile; envelope answers {shares}"
    return Figure(f"matching time, 10 M / 1 M: {name}", many / few, 2, note=note)


def _matching(workload, small, large):
    granules = {workload.synthetic_orbit(1): "the synthetic orbit's land rain", workload.heavy: "heavy convection"}
    for path, name in ({workload.orbit: "the orbit's land rain"} | granules).items():
        if path:
            with open_granule(path) as granule:
                yield _growth(name, list(granule.profiles(granule.raining(LAND_SURFACES))), small, large)
    batches = [ocean_profiles(3000, QUERY_SEED + number)[0] for number in range(4)]
    yield _growth("more of the library's own rain", batches, small, large)
    if prefilter.compiled:
        with mock.patch.object(prefilter, "compiled", None):
            yield replace(_growth("the same, with no compiler", batches, small, large), at_most=None)

    queries = batches[0][:1000]
    own = profile_increments(queries, kustream.Coefficients())
    expected = brute_force.envelope_standards(large, queries, 0.4)
    wrong = np.count_nonzero(match(large, queries, own, MatchSettings(("envelope",)))[0].standard != expected)
    yield Figure("10 M: envelope answers unlike brute force, of 1000", wrong, 0, note=f"{(expected >= 0).sum()} match")
    distance = match(large, queries, own, MatchSettings(("nearest",)))[0].distance
    close = np.isclose(distance, brute_force.nearest_distance(large, queries, own), rtol=1e-6, equal_nan=True)
    yield Figure("10 M: nearest answers equal to brute force, %", 100 * close.mean(), at_least=99)


def _sharing(workload, folder):
    site = Site(workload.scratch / "sharing", folder)
    try:
        workers = [site.start("work").ready() for _ in range(2)]
        site.run("replay", *workload.orbits(6))
        wait_until(lambda: site.backlog("replay") == 0)
        processes = [member for worker in workers for member in family(worker.process.pid)]
        maps = [
            area for member in processes for area in psutil.Process.memory_maps(member) if area.path.endswith(".kulib")
        ]
        rss, pss = (sum(getattr(area, name) for area in maps) / MIB for name in ("rss", "pss"))
        yield Figure(
            "10 M: two workers' PSS / RSS of the library", pss / rss, 0.6, note=f"{pss:.0f} MiB, {rss:.0f} MiB"
        )
    finally:
        site.close()
