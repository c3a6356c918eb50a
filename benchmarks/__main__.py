import argparse
import platform
import tempfile
from pathlib import Path

from benchmarks import (
    correction,
    downloads,
    estimate,
    ground,
    hb,
    library,
    listings,
    products,
    register,
    services,
    stages,
    workers,
)
from benchmarks.workload import Workload
from kustream.core.matching import prefilter
from kustream.system.isolation import available_cores

SUITES = {
    "correct": correction.run,
    "stages": stages.run,
    "downloads": downloads.run,
    "ground": ground.run,
    "hb": hb.run,
    "library": library.run,
    "estimate": estimate.run,
    "listings": listings.run,
    "products": products.run,
    "register": register.run,
    "services": services.run,
    "workers": workers.run,
}

parser = argparse.ArgumentParser("make bench ARGS=", description="Measure kustream; exit with 1 if a target is missed.")
parser.add_argument("--granule", type=Path, help="a full orbit to use instead of a synthetic one")
parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
parser.add_argument("--workdir", type=Path, help="keep the generated data (about 6 GB) here, for the next run")
options = parser.parse_args()

print(
    f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}; the libraries are SYNTHETIC"
)
print(f"the envelope's prefilter: {'compiled' if prefilter.compiled else 'NumPy'}")
missed = 0
with tempfile.TemporaryDirectory(prefix="kustream-bench-") as scratch:
    workload = Workload((options.workdir or Path(scratch)).absolute(), Path(scratch), options.granule)
    print(f"orbit: {workload.orbit.name}")
    print(f"heavy convective profiles: {workload.heavy.name if workload.heavy else 'NOT FOUND, so left out'}")
    for name in options.only:
        for figure in SUITES[name](workload):
            print(figure, flush=True)
            missed += figure.is_missed
raise SystemExit(1 if missed else 0)
