"""What `open_products` costs as the files grow in number. The products are SYNTHETIC: one, at many times."""

import tempfile
import time
import warnings
from pathlib import Path

import kustream
from benchmarks.measure import Figure
from kustream.granules.synthetic.scenes import Scene, write_synthetic

FEW, MANY = 30, 300
ORBIT_MS = 93 * 60_000


def run(workload=None):
    with tempfile.TemporaryDirectory(prefix="kustream-bench-") as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", kustream.KustreamWarning)
        folder = Path(scratch)
        paths = _write_products(folder)
        for count in (FEW, MANY):
            kustream.open_products(paths[:count]).to_netcdf(folder / f"{count}.nc")
        actions = {
            "open": lambda count: kustream.open_products(paths[:count]),
            "open, drop repeats and read a variable": lambda count: kustream.open_products(
                paths[:count], drop_repeats=True
            ).ze.max(),
            "open a saved join and read a variable": lambda count: kustream.open_products(
                folder / f"{count}.nc"
            ).ze.max(),
        }
        for name, action in actions.items():
            few, many = _cpu_seconds(action)
            yield Figure(f"{name}: {MANY} products / {FEW}", many / few, 10, note=f"{many:.2f} and {few:.3f} CPU s")


def _write_products(folder):
    granule = write_synthetic(folder, Scene(10, scans=60, land_share=0.7))
    kustream.build_library(granule, folder / "library")
    product, paths = kustream.correct(granule, folder / "library"), []
    for number in range(MANY):
        later = {name: product.attributes[name] + number * ORBIT_MS for name in ("first_scan_time", "last_scan_time")}
        variables = product.variables | {"time": product["time"] + number * ORBIT_MS}
        attributes = product.attributes | later | {"granule": f"{number}.h5", "granule_digest": f"{number:016}"}
        paths.append(kustream.Product(variables, attributes).write(folder / "products"))
    return paths


def _cpu_seconds(action):
    """Of one call with few and one with many. Both are timed equally long and by turns, so noise hits both alike."""
    action(FEW)
    few, many = [], []
    for _ in range(3):
        for count, repeats, times in ((FEW, MANY // FEW, few), (MANY, 1, many)):
            began = time.process_time()
            for _ in range(repeats):
                action(count)
            times.append((time.process_time() - began) / repeats)
    return min(few), min(many)
