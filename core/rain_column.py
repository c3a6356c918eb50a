"""What a column of rain can look like once it is corrected.

Heavy rain leaves its mark on Zm: the echo falls towards the ground. The rain itself hardly changes below the melting
layer, so the right correction is one that undoes that fall. Nor may it lift Ze past what rain can reach.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core import student_t
from kustream.core.arrays import Array
from kustream.core.profiles import NOISE_FLOOR_DBZ, Profiles

MELTED_BINS = 8
"""From this far under 0 °C (1 km), the column counts as rain. Tuned on simulated storms."""
CHANGE_SCALE_DB = 4.0
"""From there to the bottom, Ze changes by Student's t about 0 with this scale. Tuned on simulated storms."""
RAIN_LIMIT_DBZ, RAIN_LIMIT_WIDTH_DB = 55.0, 1.5
"""In 13,386 minutes of measured drop sizes, Ku's Ze becomes rare past 55 dBZ, and stays under 60."""
MAX_ZE_DBZ = 65.0
"""Not even hail gives more in a beam of 5 km. No Ze is corrected past it."""

_ODD_SHARE = 0.03
"""Assumed: this share of columns follows neither rule, because of hail or multiple scattering."""
_LEAST_RAIN_BINS = 4
_HEAVY_ZETA, _HEAVY_DBZ = 0.42, 40.0
"""The first is 3 dB by plain HB. The second catches a core above 0 °C, where ζ takes all for snow."""


def is_heavy(zeta: Array, peak_dbz: Array) -> Array:
    """Whether a column may have lost several dB, from its ζ and its strongest clean Zm. All are (profile,)."""
    heavy: Array = (zeta > _HEAVY_ZETA) | (peak_dbz >= _HEAVY_DBZ)
    return heavy


@dataclass(frozen=True)
class RainColumn:
    """Three levels of each column: its strongest Zm, the top of its rain, and its bottom."""

    bins: Array
    """(level, profile)."""
    zm: Array
    """(level, profile), in dBZ."""

    @classmethod
    def of(cls, profiles: Profiles, bottom_bin: Array) -> Self:
        """`bottom_bin`, (profile,), is the lowest bin whose Zm is a measurement."""
        rain_top = np.maximum(profiles.zero_bin + MELTED_BINS, np.maximum(profiles.nodes[:, 3], profiles.top_bin))
        # Too thin a layer of rain says nothing, so there both levels are the bottom.
        rain_top = np.where(bottom_bin - rain_top >= _LEAST_RAIN_BINS, rain_top, bottom_bin)
        lowest_peak = profiles.zm.shape[1] - 1 - (profiles.zm[:, ::-1] >= profiles.peak_dbz[:, None] - 1).argmax(axis=1)
        bins = np.stack([np.minimum(lowest_peak, bottom_bin), rain_top, bottom_bin])
        return cls(bins, np.fmax(profiles.zm[np.arange(len(profiles)), bins], NOISE_FLOOR_DBZ))

    def likelihood(self, correction_db: Array) -> Array:
        """How much like rain each trial is, (..., profile), given its Ze − Zm at each level, (level, ..., profile)."""
        peak, top, bottom = (zm + correction for zm, correction in zip(self.zm, correction_db, strict=True))
        excess = (np.maximum(np.maximum(peak, top), bottom) - RAIN_LIMIT_DBZ) / RAIN_LIMIT_WIDTH_DB
        like_rain = student_t.density((bottom - top) / CHANGE_SCALE_DB) / (1 + np.exp(np.minimum(excess, 30)))
        likelihood: Array = like_rain + _ODD_SHARE
        return likelihood
