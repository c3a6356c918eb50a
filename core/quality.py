"""Why a profile's numbers may not be trusted. Each reason is one bit of `quality_flag`."""

from enum import IntFlag

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import TYPICAL_BETA
from kustream.core.beam_filling import typical_unevenness
from kustream.core.best_estimate import LIGHT_RAIN_DB
from kustream.core.estimate import Estimate
from kustream.core.profiles import BIN_INDEX, Profiles
from kustream.core.surface_echo import SurfaceEcho


class Quality(IntFlag):
    SRT_LOWER_BOUND = 1
    SRT_CONFLICT = 2
    BEAM_LOST = 4
    HAIL_LIKELY = 8
    UNEVEN_BEAM = 16
    OUTSIDE_LIBRARY = 32


_CONFLICT_SCALES = 3.0
"""By chance, SRT lies this many scales from the truth in one ray of 25."""
_HAIL_ALOFT_DBZ, _HAIL_ALOFT_BINS = 45.0, 11
"""45 dBZ at 1.4 km above the 0 °C level: the usual sign of hail for ground radars, known as Waldvogel's criterion."""
_HAIL_LAYER_DBZ, _HAIL_LAYER_BINS = 50.0, 12
"""Rain of 50 dBZ takes 5 dB off the beam in each kilometre, so only hail keeps Zm that high through 1.5 km."""
_UNEVEN_FROM, _UNEVEN_FROM_DB = 0.5, 3.0
"""A beam counts as uneven from this c² on, if that would also add this much to Ze."""


def quality_flags(
    profiles: Profiles, library: Estimate, echo: SurfaceEcho, pia_best: Array, is_lost: Array, is_strange: Array
) -> Array:
    """The `Quality` bits of each profile. All are (profile,). `is_strange` marks those unlike any standard."""
    margin = _CONFLICT_SCALES * echo.scale_db
    is_far_below = (echo.pia < library.low - margin) & ~echo.is_lower_bound
    unevenness = typical_unevenness(profiles.unevenness)
    reasons = {
        Quality.SRT_LOWER_BOUND: echo.is_lower_bound,
        Quality.SRT_CONFLICT: (echo.pia > library.high + margin) | is_far_below | (echo.least_pia > library.high),
        Quality.BEAM_LOST: is_lost,
        Quality.HAIL_LIKELY: profiles.has_hail_flag | _looks_like_hail(profiles),
        Quality.UNEVEN_BEAM: (unevenness >= _UNEVEN_FROM) & (unevenness / TYPICAL_BETA * pia_best >= _UNEVEN_FROM_DB),
        # In light rain the correction is too small for an unknown kind of profile to matter.
        Quality.OUTSIDE_LIBRARY: is_strange & (library.high >= LIGHT_RAIN_DB),
    }
    flags: Array = np.sum([int(bit) * is_set for bit, is_set in reasons.items()], axis=0)
    return flags


def _looks_like_hail(profiles: Profiles) -> Array:
    rows = np.flatnonzero(profiles.peak_dbz >= _HAIL_ALOFT_DBZ - 1)  # The peak lacks the gas correction.
    zm = np.where(profiles.clean_bin[rows, None] >= BIN_INDEX, profiles.zm[rows], np.nan)
    is_aloft = profiles.zero_bin[rows, None] - _HAIL_ALOFT_BINS >= BIN_INDEX
    is_hail = np.zeros(len(profiles), bool)
    is_hail[rows] = ((zm >= _HAIL_ALOFT_DBZ) & is_aloft).any(axis=1)
    is_hail[rows] |= (zm >= _HAIL_LAYER_DBZ).sum(axis=1) >= _HAIL_LAYER_BINS
    return is_hail
