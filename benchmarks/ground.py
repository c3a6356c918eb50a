"""`kustream compare`: its time on the real pair, its memory over many overpasses, and how often it ranks by chance."""

import importlib.util
import sys

import numpy as np

import kustream
from benchmarks.measure import Figure, peak_mib, timed
from testbed.granules import SAMPLES, ocean_as_land

VOLUME = SAMPLES.parent / "ground" / "IDR66_20141206_094829.vol.h5"
FEW, MANY = 6, 48
SEEDS = 400
EQUALLY_GOOD = {
    "1 overpass, errors correlated over 5 km": ({"overpasses": 1, "correlation_km": 5}, 7),
    "1 overpass, errors correlated over 15 km": ({"overpasses": 1, "correlation_km": 15}, 7),
    "1 overpass, errors correlated over 30 km": ({"overpasses": 1, "correlation_km": 30}, None),
    "1 overpass, opposite biases of 2 dB": ({"overpasses": 1, "correlation_km": 15, "bias_db": (-2, 2)}, 7),
    "3 overpasses, 1 dB of error by storm": ({"overpasses": 3, "correlation_km": 15, "storm_error_db": 1}, None),
    "6 overpasses, 1 dB of error by storm": ({"overpasses": 6, "correlation_km": 30, "storm_error_db": 1}, 7),
}
"""Each case with its target in %: the nominal 5, and twice its sampling error. Two lie beyond what blocks can show."""


def run(workload):
    if importlib.util.find_spec("xradar") is None:
        print("compare: NOT RUN, since the extra `ground` is not installed")
        return
    yield from real_pair(workload.scratch / "ground-real")
    yield from memory(workload.scratch / "ground-synthetic", workload.library(5000))
    yield from false_alarms()


def command(products, granules, volumes, out):
    return [
        sys.executable,
        "-m",
        "kustream",
        "compare",
        *products,
        "--granule",
        granules,
        "--radar",
        volumes,
        "--out",
        out,
    ]


def real_pair(folder):
    """With the ocean relabelled as land, which gives five times as many volumes to match."""
    brisbane = next(SAMPLES.glob("2A-CS-151E24S154E30S*"), None)
    if not brisbane or not VOLUME.exists():
        print("compare, the real pair: NOT FOUND, so left out")
        return
    folder.mkdir()
    kustream.build_library(brisbane, folder / "library")
    granule = ocean_as_land(brisbane, folder / brisbane.name)
    product = kustream.correct(granule, folder / "library").write(folder)
    seconds, cpu_seconds = min(timed(command([product], granule, VOLUME, folder / "out")) for _ in range(3))
    yield Figure("compare, the Brisbane pair, s", seconds, at_most=15, note=f"{cpu_seconds:.1f} s of CPU")


def memory(folder, library):
    from testbed.ground import synthetic_pair, write_odim

    products = []
    for seed in range(MANY):
        pair = synthetic_pair(folder / "granules", library, seed, offset_db=2, official=0.7)
        write_odim(folder / "volumes" / f"{seed}.h5", pair.volume)
        products.append(pair.product.write(folder / "products"))
    (few, _), (many, seconds) = (
        peak_mib(command(products[:count], folder / "granules", folder / "volumes", folder / "out"), "Pss")
        for count in (FEW, MANY)
    )
    note = f"{many:.0f} and {few:.0f} MiB; {seconds / MANY:.2f} s for each"
    yield Figure(f"compare, memory for {MANY} SYNTHETIC overpasses / for {FEW}", many / few, at_most=1.1, note=note)


def false_alarms():
    from kustream.ground.calibration import calibrate
    from kustream.ground.ranking import rank
    from testbed.ground import simulated_volumes

    for name, (case, target) in EQUALLY_GOOD.items():
        runs = (simulated_volumes(seed, **case) for seed in range(SEEDS))
        share = np.mean([rank(pairs, calibrate(pairs)).better is not None for pairs in runs])
        yield Figure(f"ranked by chance, %: {name}", 100 * share, at_most=target, note=f"{SEEDS} SIMULATED runs")
