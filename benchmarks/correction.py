"""`kustream correct`, whole process, against plain h5py reading the same inputs and doing nothing else."""

import statistics
import sys

import kustream
from benchmarks.measure import MIB, PAIRS, Figure, paired_ratio, peak_mib, timed
from testbed.site import KUSTREAM

ORBITS = 6
BASELINE = """
import sys, h5py
groups = {
    "": "Latitude Longitude",
    "PRE/": "zFactorMeasured flagPrecip landSurfaceType binStormTop binClutterFreeBottom binRealSurface",
    "VER/": "attenuationNP binZeroDeg",
    "CSF/": "typePrecip flagBB",
    "SRT/": "pathAtten reliabFactor",
}
def read(file):
    swath = file.get("FS") or file["NS"]
    return [swath[group + name][...] for group, names in groups.items() for name in names.split()]
for path in sys.argv[1:]:
    with h5py.File(path) as file:
        read(file)
"""


def run(workload):
    library, out = workload.library(10**6), workload.scratch / "products"

    def correct(*arguments):
        return [*KUSTREAM, "correct", *arguments, "--library", library, "--out", out]

    orbits = workload.orbits(ORBITS)
    rounds = [(*timed([sys.executable, "-c", BASELINE, *orbits]), *timed(correct(*orbits))) for _ in range(PAIRS)]
    product = kustream.read_product(next(out.iterdir()))
    yield Figure(
        "land profiles in the orbit",
        len(product),
        note=f"{workload.orbit.stat().st_size / 1e6:.0f} MB in, {next(out.iterdir()).stat().st_size / 1e6:.1f} MB out",
    )
    base_walls, base_cpus, walls, cpus = zip(*rounds, strict=True)
    for name, own, base, target in (("wall", walls, base_walls, 0.17), ("CPU", cpus, base_cpus, 0.25)):
        ratio, spread = paired_ratio(own, base)
        each = f"{statistics.median(own) / ORBITS:.2f} s, {statistics.median(base) / ORBITS:.2f} s an orbit"
        yield Figure(f"correct: {name} time / h5py's", ratio, target, note=f"{spread}; {each}")
    yield Figure("correct: private memory of all processes, MiB", peak_mib(correct(*orbits), "Pss_Anon")[0], 150)
    yield Figure("correct: the same with mapped files (PSS), MiB", peak_mib(correct(*orbits), "Pss")[0])

    apart = []
    for path in (workload.synthetic_orbit(1), workload.synthetic_orbit(10)):
        peak, _ = peak_mib(correct(path), "Pss_Anon")
        written = out / f"{path.stem}.kustream.nc"
        results = (
            sum(v.nbytes for v in kustream.read_product(written).variables.values()) + written.stat().st_size
        ) / MIB
        apart.append((peak - results, f"{peak:.0f} MiB with {results:.0f} MiB of results"))
    yield Figure("one synthetic orbit: private memory less results, MiB", apart[0][0], note=apart[0][1])
    yield Figure("ten times as long: private memory less results, MiB", apart[1][0], note=apart[1][1])
    yield Figure("growth of that memory", apart[1][0] / apart[0][0], 1.2)
    yield Figure("kustream --help, s", statistics.median(timed([*KUSTREAM, "--help"])[0] for _ in range(9)), 0.3)
