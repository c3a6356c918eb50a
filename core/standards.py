"""Standards: the ocean profiles that lend their attenuation."""

from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import Profiles, RainClass, Surface

RELIABLE_ABOVE = 3.0
"""The `reliabFactor` above which the surface reference technique (SRT) counts as reliable, in the official
product and in the paper."""
MAX_PIA_DB = 100.0
"""No echo survives such a loss, so a larger `piaFinal` is an error in the file."""
FEATURES = 3
"""How many numbers describe a standard to the nearest tier."""

RECORD = np.dtype(
    [
        ("column_start", "<i8"),
        ("key", "<i8"),
        ("pia", "<f4"),
        ("pia_srt", "<f4"),
        ("zeta", "<f4"),
        ("features", "<f4", (FEATURES,)),
        ("geometry", "<i4"),
        ("source", "<i4"),
        ("scan", "<i4"),
        ("clean_bins", "<i2"),
        ("ray", "i1"),
        ("rain_class", "i1"),
    ]
)
"""One standard, as it is stored in a library."""


@dataclass(frozen=True)
class Standards:
    records: Array
    """Of dtype `RECORD`."""
    columns: Array
    """The clutter-free `envelope.levels` of all standards, joined; a record says where its own start."""
    positions: Array
    """(standard, 2): latitude and longitude in degrees; NaN where unknown."""

    def __getitem__(self, is_kept: Array) -> "Standards":
        """Those marked in `is_kept`, (standard,). Their columns must lie end to end."""
        columns = self.columns[is_kept.repeat(self.records["clean_bins"])]
        return join_standards([Standards(self.records[is_kept], columns, self.positions[is_kept])])


def is_standard(profiles: Profiles) -> Array:
    """Which profiles are standards, (profile,): ocean rain of the paper's classes, with reliable SRT and a PIA."""
    reliable = (profiles.surface == Surface.OCEAN) & (profiles.reliability > RELIABLE_ABOVE)
    has_pia = (profiles.pia_final > 0) & (profiles.pia_final < MAX_PIA_DB)
    has_echo = profiles.has_column & ~np.isnan(profiles.zm).all(axis=-1)
    chosen: Array = reliable & has_pia & has_echo & (profiles.rain_class != RainClass.OTHER)
    return chosen


def join_standards(parts: list[Standards]) -> Standards:
    """One `Standards` holding all of `parts`, in order: records of (standard,), and their columns end to end."""
    records = np.concatenate([np.empty(0, RECORD), *(part.records for part in parts)])
    records["column_start"] = np.cumsum(records["clean_bins"], dtype=np.int64) - records["clean_bins"]
    columns = np.concatenate([np.empty(0, np.int16), *(part.columns for part in parts)])
    return Standards(
        records, columns, np.concatenate([np.empty((0, 2), np.float32), *(part.positions for part in parts)])
    )
