"""The sums that an evaluation keeps. They have a fixed size, and those of several granules can be merged."""

from dataclasses import dataclass, field

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import RainClass

CUTS_KM = {"ocean_cut_1km": 1, "ocean_cut_2km": 2}
POPULATIONS = ("ocean", "land", *CUTS_KM)
GROUPS = ("all", *(rain_class.name.lower() for rain_class in RainClass))
OUTCOMES = {
    "matched": (MatchFlag.ENVELOPE, MatchFlag.NEAREST),
    "envelope": (MatchFlag.ENVELOPE,),
    "nearest": (MatchFlag.NEAREST,),
    "fallback": (MatchFlag.FALLBACK,),
}
SCATTER_POINTS = 3000
PIA_SIZES_DB = {"under_1_db": 0, "1_to_3_db": 1, "3_to_10_db": 3, "over_10_db": 10}
"""Groups by the size of the reference, each with its lower limit."""
ZETA_EDGES = np.geomspace(1e-3, 4, 511)
"""The thirds by ζ are not known until the end, so sums are kept in these fine steps."""


@dataclass
class RunningTotals:
    sums: dict[tuple[str, ...], Array] = field(default_factory=dict)
    points: dict[str, Array] = field(default_factory=dict)
    """Per surface, a sample of matches: rows of (random number, rain class, flag, PIA, SRT, official PIA)."""

    def add(self, key: tuple[str, ...], values: Array) -> None:
        self.sums[key] = self.sums.get(key, 0) + values

    def add_points(self, surface: str, points: Array) -> None:
        """Keep the rows with the lowest random numbers: a uniform sample, whatever the order of arrival."""
        points = np.concatenate([self.points.get(surface, points[:0]), points])
        self.points[surface] = points[np.argsort(points[:, 0], kind="stable")[:SCATTER_POINTS]]

    def merge(self, other: "RunningTotals") -> None:
        for key, values in other.sums.items():
            self.add(key, values)
        for surface, points in other.points.items():
            self.add_points(surface, points)
