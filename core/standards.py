"""Standards: the ocean profiles that lend their attenuation."""

from dataclasses import dataclass

import numpy as np

from kustream.core import envelope, nearest
from kustream.core.attenuation import Coefficients, profile_increments
from kustream.core.profiles import BIN_INDEX, Array, Profiles, RainClass, Surface

RELIABLE_ABOVE = 3.0
"""The `reliabFactor` above which the surface reference technique (SRT) counts as reliable."""
MAX_PIA_DB = 100.0

RECORD = np.dtype(
    [
        ("column_start", "<i8"),
        ("key", "<i8"),
        ("pia", "<f4"),
        ("pia_srt", "<f4"),
        ("zeta", "<f4"),
        ("features", "<f4", (nearest.FEATURES,)),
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


def is_standard(profiles: Profiles) -> Array:
    """Raining ocean profiles of the paper's three classes, with a reliable SRT and an official PIA."""
    reliable = (profiles.surface == Surface.OCEAN) & (profiles.reliability > RELIABLE_ABOVE)
    has_pia = (profiles.pia_final > 0) & (profiles.pia_final < MAX_PIA_DB)
    has_echo = profiles.has_column & ~np.isnan(profiles.zm).all(axis=-1)
    chosen: Array = reliable & has_pia & has_echo & (profiles.rain_class != RainClass.OTHER)
    return chosen


def make_standards(profiles: Profiles, coefficients: Coefficients) -> Standards:
    """The standards among `profiles`.

    They lend the official `piaFinal`, not the raw SRT value: selecting on reliability picks SRT's
    noise spikes in light rain, and lending those would bias light land rain by about 1 dB.
    """
    profiles = profiles[is_standard(profiles)]
    increments = profile_increments(profiles, coefficients)
    clean_bins = profiles.clean_bin - profiles.top_bin + 1
    records = np.zeros(len(profiles), RECORD)
    records["column_start"] = np.cumsum(clean_bins, dtype=np.int64) - clean_bins
    records["clean_bins"] = clean_bins
    records["key"], records["scan"], records["ray"] = profiles.key, profiles.scan, profiles.ray
    records["pia"], records["pia_srt"] = profiles.pia_final, profiles.pia_srt
    records["zeta"] = increments.sum(axis=-1)
    records["features"] = nearest.features(profiles, increments)
    records["geometry"] = envelope.geometry(profiles)
    records["rain_class"] = profiles.rain_class
    is_clean = (profiles.top_bin[:, None] <= BIN_INDEX) & (profiles.clean_bin[:, None] >= BIN_INDEX)
    return Standards(records, envelope.levels(profiles.zm[is_clean]))


def join_standards(parts: list[Standards]) -> Standards:
    """One `Standards` holding all of `parts`, in order."""
    records = np.concatenate([np.empty(0, RECORD), *(part.records for part in parts)])
    records["column_start"] = np.cumsum(records["clean_bins"], dtype=np.int64) - records["clean_bins"]
    return Standards(records, np.concatenate([np.empty(0, np.int16), *(part.columns for part in parts)]))
