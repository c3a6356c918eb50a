"""What the best estimate costs, on an orbit tiled from the SIMULATED storms, which have much heavy rain."""

import statistics
import time
from unittest import mock

import numpy as np

import kustream
from benchmarks.measure import PAIRS, Figure
from kustream.core.matching.matches import MatchSettings
from kustream.correction import retrieval
from kustream.correction.pipeline import correct_granule
from kustream.system.isolation import map_isolated
from testbed.granules import SAMPLES, contents, write_hdf5

STORMS = SAMPLES.parent / "storms"
ORBIT_SCANS = 7900


def run(workload):
    if not STORMS.exists():
        print(f"no {STORMS}, so the estimate is not measured")
        return
    kustream.build_library(sorted(STORMS.glob("*.ocean.HDF5")), workload.scratch / "storm-library")
    library, orbit = kustream.open_library(workload.scratch / "storm-library"), tiled(workload.scratch / "storms.HDF5")
    ((_, (added, whole)),) = map_isolated(lambda path: _microseconds(path, library), [orbit], jobs=1)
    yield Figure("the best estimate adds, microseconds a profile", added, 15, note=f"of {whole:.1f} in all")


def tiled(path):
    """The storms' land granules one after another, again and again, up to an orbit's length."""
    headers, storms = zip(*map(contents, sorted(STORMS.glob("*.land.HDF5"))), strict=True)
    arrays = {}
    for name in storms[0]:
        joined = np.concatenate([storm[name] for storm in storms])
        arrays[name] = joined[np.arange(ORBIT_SCANS) % len(joined)]
    seconds = np.arange(ORBIT_SCANS) * 7 // 10
    parts = {"Year": 2020, "Month": 1, "DayOfMonth": 1, "Hour": seconds // 3600, "Minute": seconds // 60 % 60}
    arrays |= {f"ScanTime/{name}": seconds * 0 + value for name, value in (parts | {"Second": seconds % 60}).items()}

    def as_nasa_stores(values):
        return {"chunks": (30, *values.shape[1:]), "compression": "gzip", "compression_opts": 1}

    return write_hdf5(path, headers[0], arrays, "NS/", as_nasa_stores)


def _microseconds(path, library):
    """The default, less the same with no neighbours read and every profile taken for light rain; and the default."""

    def each(settings):
        started = time.process_time()
        profiles = len(correct_granule(path, library, settings))
        return (time.process_time() - started) / profiles * 1e6

    pairs = []
    for _ in range(PAIRS):
        with mock.patch.object(retrieval, "is_beyond_light_rain", lambda learned: np.zeros(len(learned.pia), bool)):
            without = each(MatchSettings(constraint="matched", beam_filling=False))
        pairs.append((each(MatchSettings()), without))
    return statistics.median(new - old for new, old in pairs), statistics.median(new for new, _ in pairs)
