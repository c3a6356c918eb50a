"""What the surface reference technique (SRT) says about the PIA, and how far that can be trusted."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core import student_t
from kustream.core.arrays import Array
from kustream.core.estimate import Estimate
from kustream.core.profiles import Profiles
from kustream.core.srt_error import error_class, stated_deviation_db

LOWER_BOUND_FLAG = 4
"""The `reliabFlag` of a ray whose surface echo was lost in noise."""


@dataclass(frozen=True)
class SurfaceEcho:
    """Each array is (profile,), in dB."""

    pia: Array
    """NaN where SRT says nothing."""
    scale_db: Array
    """The scale of its real error, which follows Student's t."""
    least_pia: Array
    """Where SRT is only a lower bound, that bound less its stated deviation. Elsewhere NaN."""

    @classmethod
    def of(cls, profiles: Profiles, error_factors: Array) -> Self:
        """`error_factors` widen the stated deviation to the real error, as `srt_error.error_factors` gives them."""
        stated = stated_deviation_db(profiles.pia_srt, profiles.reliability)
        scale_db = stated * error_factors[error_class(profiles.surface, profiles.zenith_deg)]
        least_pia = np.where(profiles.srt_flag == LOWER_BOUND_FLAG, profiles.pia_srt - stated, np.nan)
        return cls(profiles.pia_srt, scale_db, least_pia)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(part[rows].astype(np.float32) for part in (self.pia, self.scale_db, self.least_pia)))

    @property
    def is_lower_bound(self) -> Array:
        """(profile,)."""
        is_bound: Array = ~np.isnan(self.least_pia)
        return is_bound

    def alone(self) -> Estimate:
        """SRT's own 90% interval in dB, each part (profile,). A lower bound has no upper end."""
        reach = student_t.T_90 * self.scale_db
        return Estimate(self.pia, self.pia - reach, np.where(self.is_lower_bound, np.nan, self.pia + reach))

    def likelihood(self, pia: Array) -> Array:
        """How well each trial `pia`, (trial, profile) in dB, fits. A lower bound fits all: it sets their range."""
        is_measured = ~np.isnan(self.pia) & ~self.is_lower_bound
        return student_t.density((pia - np.nan_to_num(self.pia)) * (is_measured / self.scale_db))


def echo_weight(library: Estimate, best: Estimate) -> Array:
    """The share, (profile,) from 0 to 1, by which the best estimate cut the library's variance; NaN with no rain.

    Most of that is SRT's doing. For normal errors it is the weight that SRT has in the best estimate.
    """
    width = np.where(library.high > library.low, library.high - library.low, np.nan)
    weight: Array = np.clip(1 - ((best.high - best.low) / width) ** 2, 0, 1)
    return weight
