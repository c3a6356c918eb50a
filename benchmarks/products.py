"""What `open_products` costs as the files grow in number. The products are SYNTHETIC: one, at many times."""

import statistics
import tempfile
import time
import warnings
from pathlib import Path

import kustream
from benchmarks.measure import PAIRS, Figure, paired_ratio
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
            ratio, spread = paired_ratio(many, few)
            note = f"{spread}; {statistics.median(many):.2f} and {statistics.median(few):.3f} CPU s"
            yield Figure(f"{name}: {MANY} products / {FEW}", ratio, 10, note=note)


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
    """Of calls with few and with many. Both are timed equally long and by turns, so noise hits both alike."""
    action(FEW)
    few, many = [], []
    for _ in range(PAIRS):
        for count, repeats, times in ((FEW, MANY // FEW, few), (MANY, 1, many)):
            began = time.process_time()
            for _ in range(repeats):
                action(count)
            times.append((time.process_time() - began) / repeats)
    return few, many
