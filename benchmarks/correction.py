"""`kustream correct`, whole process, against plain h5py reading the same inputs and doing nothing else."""

import statistics
import sys

import kustream
from benchmarks.measure import MIB, Figure, peak_mib, timed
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
    rounds = [(*timed([sys.executable, "-c", BASELINE, *orbits]), *timed(correct(*orbits))) for _ in range(5)]
    base_wall, base_cpu, wall, cpu = (statistics.median(column) / ORBITS for column in zip(*rounds, strict=True))
    product = kustream.read_product(next(out.iterdir()))
    yield Figure(
        "land profiles in the orbit",
        len(product),
        note=f"{workload.orbit.stat().st_size / 1e6:.0f} MB in, {next(out.iterdir()).stat().st_size / 1e6:.1f} MB out",
    )
    yield Figure(
        "correct: wall time / h5py's", wall / base_wall, 0.17, note=f"{wall:.2f} s, {base_wall:.2f} s an orbit"
    )
    yield Figure("correct: CPU time / h5py's", cpu / base_cpu, 0.25, note=f"{cpu:.2f} s, {base_cpu:.2f} s an orbit")
    yield Figure("correct: private memory of all processes, MiB", peak_mib(correct(*orbits), "Pss_Anon")[0], 200)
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
