"""The data that the benchmarks share, made on first use. Run as a module, it builds a synthetic library."""

import sys
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.system.isolation import available_cores, map_isolated
from testbed.granules import SAMPLES
from testbed.rain import as_source, library_of, ocean_profiles

ORBIT = Scene(seed=1, scans=7925, land_share=0.36, storms=42, clear_air_noise=True)
SOURCE_PROFILES = 5000
"""About the reliable ocean profiles of one orbit."""


class Workload:
    def __init__(self, kept, scratch, granule):
        self.kept, self.scratch, self._granule = kept, scratch, granule

    @cached_property
    def orbit(self):
        return self._granule.absolute() if self._granule else self.synthetic_orbit(1)

    @cached_property
    def heavy(self):
        """Real profiles of heavy convection, whose columns are deeper than the orbit's; None without the samples."""
        path = SAMPLES.parent / "convective" / "heavy.land.HDF5"
        return path if path.exists() else None

    def synthetic_orbit(self, length):
        folder = self.kept / f"orbit-{length:.2f}"
        scene = replace(ORBIT, scans=round(ORBIT.scans * length), storms=round(ORBIT.storms * length))
        return next(folder.glob("*.HDF5"), None) or write_synthetic(folder, scene)

    def orbits(self, count):
        """The orbit under names that start at different times."""
        folder = self.scratch / f"{count}-orbits"
        folder.mkdir(exist_ok=True)
        paths = [folder / f"2A.20150101-S00{number:02}00-E000000.HDF5" for number in range(count)]
        for path in paths:
            if not path.exists():
                path.write_bytes(self.orbit.read_bytes()) if path == paths[0] else path.hardlink_to(paths[0])
        return paths

    def library(self, standards):
        folder = self.kept / f"library-{standards}"
        if not (folder / "manifest.json").exists():
            build(folder, standards)
        return folder

    def build_command(self, standards):
        return [sys.executable, "-m", "benchmarks.workload", self.kept / f"library-{standards}", standards]


def synthetic_source(number):
    return as_source(ocean_profiles(SOURCE_PROFILES, number)[0], f"source {number}")


def build(folder, standards):
    """Through the real writer, but from profiles made in memory: 2,000 orbit files would take 400 GB."""

    def sources():
        count = 0
        for _, source in map_isolated(synthetic_source, range(1, standards // 4000 + 2), jobs=available_cores()):
            yield source
            if (count := count + len(source.standards.records)) >= standards:
                return

    library_of(folder, sources())


if __name__ == "__main__":
    build(Path(sys.argv[1]), int(sys.argv[2]))
