"""Weigh the library's PIA against the one that the surface reference technique (SRT) read from the surface echo.

This is Bayes' rule on a grid of PIAs. The prior is the library's estimate: log-normal, with its own width on each
side. The likelihood is Student's t with 4 degrees of freedom, with a floor for the rays on which SRT is simply wrong.
The library's error grows with the PIA and SRT's does not, so light rain follows the first and heavy rain the second.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.estimate import Z_90, Estimate
from kustream.core.profiles import Profiles, Surface

LOWER_BOUND_FLAG = 4
"""The `reliabFlag` of a ray whose surface echo was lost in noise."""

_SCALE_ON_LAND, _SCALE_ON_COAST = 2.0, 1.2
"""SRT's real error over the deviation that it states, as measured in light rain, where the PIA is known to be small."""
_LEAST_DEVIATION_DB, _UNSTATED_DEVIATION_DB = 0.5, 3.0
_WRONG_SHARE, _WRONG_RANGE_DB = 0.05, 40.0
_NEGLIGIBLE_DB = 1e-6
_T_90 = 2.132
_EDGES = np.linspace(-4, 4, 49, dtype=np.float32)
_GRID = (_EDGES[1:] + _EDGES[:-1]) / 2
_PRIOR = np.exp(-(_GRID**2) / 2)


@dataclass(frozen=True)
class SurfaceEcho:
    """What SRT says. Each array is (profile,), and `pia` is NaN where it says nothing."""

    pia: Array
    scale_db: Array
    """The scale of its real error."""
    is_lower_bound: Array

    @classmethod
    def of(cls, profiles: Profiles) -> Self:
        """The stated deviation, |`pathAtten`/`reliabFactor`|, is widened to the real error of each surface."""
        with np.errstate(divide="ignore", invalid="ignore"):
            stated = np.abs(profiles.pia_srt / profiles.reliability)
        stated = np.where((stated > 0) & (stated < 1e3), stated, _UNSTATED_DEVIATION_DB)
        factor = np.where(profiles.surface == Surface.COAST, _SCALE_ON_COAST, _SCALE_ON_LAND)
        scale_db = factor * np.maximum(stated, _LEAST_DEVIATION_DB)
        return cls(profiles.pia_srt, scale_db, profiles.srt_flag == LOWER_BOUND_FLAG)

    def alone(self) -> Estimate:
        """SRT's own 90% interval in dB, each part (profile,). A lower bound has no upper end."""
        reach = _T_90 * self.scale_db
        return Estimate(self.pia, self.pia - reach, np.where(self.is_lower_bound, np.nan, self.pia + reach))


def best_estimate(library: Estimate, echo: SurfaceEcho) -> Estimate:
    """The posterior mean and its 90% interval in dB, each (profile,). Where SRT says nothing it is the library's."""
    rows = np.flatnonzero(np.isfinite(echo.pia) & (library.low > _NEGLIGIBLE_DB))
    mean, low, high = (np.log(part[rows]).astype(np.float32)[:, None] for part in library)
    # The median of a log-normal lies σ²/2 below the logarithm of its mean.
    median = np.clip(mean - ((high - low) / (2 * Z_90)) ** 2 / 2, (3 * low + high) / 4, (low + 3 * high) / 4)

    def pia_at(z: Array) -> Array:
        pia: Array = np.exp(median + z / np.float32(Z_90) * np.where(z < 0, median - low, high - median))
        return pia

    candidates = pia_at(_GRID)
    weight = _PRIOR * _likelihood(candidates, echo, rows)
    weight /= weight.sum(axis=1, keepdims=True)
    # As a ratio of two means on one grid, so that an SRT which knows nothing changes nothing.
    shift = (weight * candidates).sum(axis=1) / ((_PRIOR * candidates).sum(axis=1) / _PRIOR.sum())
    best = Estimate(*(part.copy() for part in library))
    best.pia[rows] *= shift
    total = np.cumsum(weight, axis=1)
    best.low[rows] = np.minimum(pia_at(_quantile(weight, total, 0.05))[:, 0], best.pia[rows])
    best.high[rows] = np.maximum(pia_at(_quantile(weight, total, 0.95))[:, 0], best.pia[rows])
    return best


def echo_weight(library: Estimate, best: Estimate) -> Array:
    """The share, (profile,) from 0 to 1, by which the surface echo cut the library's variance; NaN with no echo of
    rain.

    For normal errors this is the weight that SRT has in the best estimate.
    """
    width = np.where(library.high > library.low, library.high - library.low, np.nan)
    weight: Array = np.clip(1 - ((best.high - best.low) / width) ** 2, 0, 1)
    return weight


def _likelihood(candidates: Array, echo: SurfaceEcho, rows: Array) -> Array:
    scale = echo.scale_db[rows, None].astype(np.float32)
    t = (candidates - echo.pia[rows, None]) / scale
    root = 1 / np.sqrt(1 + t * t / 4)
    square = root * root
    likelihood: Array = (1 - _WRONG_SHARE) * 3 / 8 / scale * square * square * root + _WRONG_SHARE / _WRONG_RANGE_DB
    # A lower bound says only that the PIA is above it, which is t's cumulative distribution.
    bounded = np.flatnonzero(echo.is_lower_bound[rows])
    x = t[bounded] * root[bounded]
    likelihood[bounded] = (1 - _WRONG_SHARE) * (1 / 2 + 3 / 8 * x * (1 - x * x / 12)) + _WRONG_SHARE / 2
    return likelihood


def _quantile(weight: Array, total: Array, level: float) -> Array:
    """The index on the grid, (profile, 1), below which each row has `level` of its weight. `total` sums it up."""
    cell = (total >= level).argmax(axis=1, keepdims=True)
    surplus = (np.take_along_axis(total, cell, axis=1) - level) / np.take_along_axis(weight, cell, axis=1)
    index: Array = _EDGES[cell + 1] - surplus * (_EDGES[1] - _EDGES[0])
    return index
