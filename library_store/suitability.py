"""Whether a library suits a granule: the same radar, with the same calibration and footprint."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.sources.selection import Selection

ORBIT_BOOST_MS = int(np.datetime64("2023-11-08", "ms").astype(np.int64))
"""GPM's orbit was raised then. The footprint grew from 5.0 to 5.5 km, and the radar lost 0.9 dB of sensitivity."""
CALIBRATION_WARNINGS = ("the granule is from the satellite", "product version")
"""How the warnings of another calibration begin. The services count them for an alert."""


def major_version(product_version: str) -> str:
    """V07 for V07A. The letter changes with ancillary inputs, and only the number with the calibration."""
    return product_version[:3] if product_version[1:3].isdigit() else product_version


@dataclass(frozen=True)
class Provenance:
    """How many of a library's standards come from where."""

    by_satellite: Counter[str]
    by_version: Counter[str]
    """By major version."""
    gpm_after_boost: int

    @classmethod
    def of(cls, sources: Array) -> Self:
        """`sources` is a library's table of granules."""
        satellites, versions, after_boost = Counter[str](), Counter[str](), 0
        for satellite, version, start_ms, count in sources[
            ["satellite", "product_version", "start_ms", "standards"]
        ].tolist():
            satellites[satellite.decode(errors="ignore")] += count
            versions[major_version(version.decode(errors="ignore"))] += count
            after_boost += count * (satellite == b"GPM" and start_ms >= ORBIT_BOOST_MS)
        return cls(+satellites, +versions, after_boost)

    def prefer_own_version(self, selection: Selection) -> Selection:
        """Where an archive has a time in several product versions, take the one that most standards have."""
        version = self.by_version.most_common(1)[0][0]
        return replace(selection, preferred_version=version) if version[1:].isdigit() else selection

    def calibration_warnings(self, satellite: str, product_version: str, library_versions: list[str]) -> list[str]:
        """A few standards of the granule's own kind do not silence these: at least half must be."""
        warnings, total = [], self.by_version.total()
        if "unknown" not in (satellite, *self.by_satellite) and 2 * self.by_satellite[satellite] < total:
            others = ",".join(sorted(self.by_satellite.keys() - {satellite}))
            mostly = " mostly" if self.by_satellite[satellite] else ""
            warnings.append(f"the granule is from the satellite {satellite}, but the library{mostly} from {others}")
        if 2 * (alike := self.by_version[major_version(product_version)]) < total:
            how = f"is only {alike / total:.0%} of the library" if alike else "is not among the library's"
            warnings.append(
                f"product version {product_version} {how} ({','.join(library_versions)}); their calibration may differ"
            )
        return warnings

    def orbit_warning(self, satellite: str, time_ms: int) -> str | None:
        """For a granule from the other side of the orbit boost than most of the library. `time_ms` is -1 if unknown."""
        if satellite != "GPM" or time_ms < 0 or not (total := self.by_satellite["GPM"]):
            return None
        is_after = time_ms >= ORBIT_BOOST_MS
        if 2 * (self.gpm_after_boost if is_after else total - self.gpm_after_boost) >= total:
            return None
        own, other = ("after", "before") if is_after else ("before", "after")
        return (
            f"the granule is from {own} GPM's orbit boost of November 2023, and the library mostly from {other} it; "
            f"footprint and noise differ, so build a library from orbits {own} the boost"
        )
