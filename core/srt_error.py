"""How far SRT is really off over land, by incidence angle, as a library build measures it.

In light rain the PIA is known to be small, so SRT's distance from it is SRT's own error. A library keeps a histogram of
that error over the deviation that SRT states. Histograms add, so an append needs no earlier granule.
"""

import numpy as np

from kustream.core import student_t
from kustream.core.arrays import Array
from kustream.core.profiles import Surface

ANGLE_EDGES_DEG = (2, 5, 9, 13)
"""Land's echo varies most near nadir, so the classes are narrowest there."""
DEFAULT_FACTORS = {"land": 2.0, "coast": 1.2}
"""The scale of SRT's real error over its stated deviation, in the light rain of one real storm near Brisbane."""
LIGHT_RAIN_DB = 1.0
LEAST_RAYS = 30
"""A class with fewer keeps the default."""

_RATIO_EDGES = np.geomspace(0.05, 50, 49)
COUNTS_SHAPE = (len(DEFAULT_FACTORS), len(ANGLE_EDGES_DEG) + 1, len(_RATIO_EDGES) - 1)
"""(surface, angle, error over stated deviation). It is part of the library's format, as the edges are."""

_SAMPLING_VARIANCE = 3.3
"""Of the logarithm of a measured factor, times the number of rays. It is 7/8 for independent rays, but neighbours along
the track have errors that correlate 0.58 (measured near Brisbane), which makes 3.8 rays count as one."""
_LEAST_DEVIATION_DB, _UNSTATED_DEVIATION_DB = 0.5, 3.0
"""Assumed. No land surface echo is steadier than the first, and the second is a large one among those stated."""


def stated_deviation_db(pia_srt: Array, reliability: Array) -> Array:
    """|`pathAtten`/`reliabFactor`|, kept within reason. All are (profile,)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        stated = np.abs(pia_srt / reliability)
    return np.where((stated > 0) & (stated < 1e3), np.maximum(stated, _LEAST_DEVIATION_DB), _UNSTATED_DEVIATION_DB)


def error_class(surface: Array, zenith_deg: Array) -> tuple[Array, Array]:
    """Each profile's row and column in `error_factors`. Inland water counts as land, and an unknown angle as nadir."""
    return (surface == Surface.COAST).astype(np.intp), np.digitize(np.abs(np.nan_to_num(zenith_deg)), ANGLE_EDGES_DEG)


def count_errors(surface: Array, zenith_deg: Array, pia_srt: Array, reliability: Array, pia_final: Array) -> Array:
    """The histogram, of `COUNTS_SHAPE`, for the light rain among raining land rays. All arguments are (ray,)."""
    is_used = (pia_final >= 0) & (pia_final < LIGHT_RAIN_DB) & np.isfinite(pia_srt + zenith_deg)
    ratio = np.abs(pia_srt - pia_final) / stated_deviation_db(pia_srt, reliability)
    cells = (*error_class(surface, zenith_deg), np.digitize(ratio, _RATIO_EDGES[1:-1]))
    counts = np.zeros(COUNTS_SHAPE, np.int64)
    np.add.at(counts, tuple(index[is_used] for index in cells), 1)
    return counts


def error_factors(counts: Array) -> Array:
    """The scale of the real error over the stated deviation, (surface, angle), from a library's `count_errors`.

    A few rays give a rough value, so the default is left only as far as the measurement differs by more than chance.
    """
    factors = np.array(list(DEFAULT_FACTORS.values()))[:, None].repeat(COUNTS_SHAPE[1], axis=1)
    rays, ratios = counts.sum(axis=-1), np.sqrt(_RATIO_EDGES[1:] * _RATIO_EDGES[:-1])
    for cell in zip(*np.nonzero(rays >= LEAST_RAYS), strict=True):
        log_change = np.log(student_t.fit_scale(ratios, counts[cell]) / factors[cell])
        by_chance = _SAMPLING_VARIANCE / rays[cell]
        factors[cell] *= np.exp(log_change * (1 - by_chance / max(log_change**2, by_chance)))
    return factors
