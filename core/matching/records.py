"""Describe ocean profiles as the matchers will need them."""

import numpy as np

from kustream.core.attenuation import Coefficients, profile_increments
from kustream.core.matching import envelope, nearest
from kustream.core.profiles import BIN_INDEX, Profiles
from kustream.core.standards import RECORD, Standards, is_standard


def make_standards(profiles: Profiles, coefficients: Coefficients) -> Standards:
    """The standards among `profiles`: records of (standard,), and their columns in hundredths of a dB.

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
    positions = np.column_stack([profiles.latitude, profiles.longitude]).astype(np.float32)
    return Standards(records, envelope.levels(profiles.zm[is_clean]), positions)
