"""Each stage of correcting a granule, against the cost that no reader avoids: inflating the chunks that it needs."""

from unittest import mock

import deflate
import numpy as np

import kustream
from benchmarks.measure import Figure, best_seconds
from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule
from kustream.correction.stopwatch import Stopwatch
from kustream.products.product import encode_product
from kustream.system.isolation import map_isolated

STAGES = ("read", "match", "correct", "write")


def run(workload):
    """In a child process, as a command or a worker would."""
    library = kustream.open_library(workload.library(10**6))
    granules = [workload.orbit, *filter(None, [workload.heavy])]
    orbit, *heavy = (seconds for _, seconds in map_isolated(lambda path: _seconds(path, library), granules, jobs=1))
    floor = orbit["floor"] * orbit["profiles"]
    yield Figure("the floor, inflating the chunks needed: ms an orbit", floor * 1e3)
    for stage in STAGES:
        yield Figure(f"{stage} / the floor", orbit[stage] / orbit["floor"], note=_each(orbit[stage]))
    for own in heavy:
        for stage in STAGES[1:]:
            yield Figure(
                f"{stage}: a heavy profile / one of the orbit", own[stage] / orbit[stage], note=_each(own[stage])
            )


def _each(seconds):
    return f"{seconds * 1e6:.1f} microseconds a profile"


def _seconds(path, library):
    """For one profile. The floor and the stages take turns, so that a slow spell of the machine hits both."""
    with mock.patch.object(deflate, "zlib_decompress", wraps=deflate.zlib_decompress) as inflate:
        profiles = len(correct_granule(path, library, MatchSettings()))
    rounds = []
    for _ in range(9):
        floor = best_seconds(lambda: all(deflate.zlib_decompress(*call.args) for call in inflate.call_args_list), 1)
        stopwatch = Stopwatch()
        encode_product(correct_granule(path, library, MatchSettings(), stopwatch))
        stopwatch.lap("write")
        rounds.append([floor, *(stopwatch.seconds[stage] for stage in STAGES)])
    return dict(zip(("floor", *STAGES), np.median(rounds, axis=0) / profiles, strict=True), profiles=profiles)
