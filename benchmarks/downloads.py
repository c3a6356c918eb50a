"""A build from a mock archive that limits each connection's rate, against plain downloads of the same files."""

import io
import os
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import h5py

import kustream
from benchmarks.measure import Figure, timed
from kustream.sources.source import CONNECTIONS
from testbed.nasa import TOKEN, Nasa, nasa_name
from testbed.site import KUSTREAM

ORBITS, BYTES_PER_SECOND = 16, 25e6


def run(workload):
    out = workload.scratch / "downloaded"
    with closing(Nasa()) as nasa:
        nasa.archive = {nasa_name(f"202301{day:02}"): _on_day(workload.orbit, day) for day in range(1, ORBITS + 1)}
        nasa.bytes_per_second, nasa.redirects = BYTES_PER_SECOND, False
        os.environ.update(nasa.environment)

        def download(name):
            request = urllib.request.Request(f"{nasa.url}/data/{name}", headers={"Authorization": f"Bearer {TOKEN}"})
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
                while response.read(1 << 20):
                    pass

        started = time.perf_counter()
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            list(pool.map(download, nasa.archive))
        alone = time.perf_counter() - started
        build, _ = timed([*KUSTREAM, "library", "build", "earthdata://GPM_2AKu", "--out", out])
    note = f"{build:.1f} s, {alone:.1f} s; {ORBITS} orbits, {len(kustream.open_library(out)):,} standards"
    yield Figure("build from the archive / its downloads alone", build / alone, 1.2, note=note)


def _on_day(orbit, day):
    """So that each copy's standards are new ones, which the build must store and index."""
    content = io.BytesIO(orbit.read_bytes())
    with h5py.File(content, "r+") as file:
        (file.get("FS") or file["NS"])["ScanTime/DayOfMonth"][...] = day
    return content.getvalue()
