"""Tell an echo from the receiver's noise.

Zm has had the mean noise subtracted. So in clear air it scatters about zero in linear units: half of the bins are
missing, and the rest reach up to the echo threshold.
"""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, Profiles

ECHO_DBZ = 15.0
"""The threshold for GPM's Ku radar as it was in 2014. Its noise passes this in about one clear-air bin of a hundred."""

_CLEAR_AIR = slice(20, 70)
"""Bins from 19 down to 13 km. Higher ones are often not sampled."""
_ANVIL_BINS = 8
_CLEAR_AIR_PERCENTILE, _CLEAR_AIR_DBZ = 85, 9.4
"""That percentile of clear-air Zm, in the real granule of December 2014 on which `ECHO_DBZ` was set."""
_LEAST_BINS = 500
_STEP_DB = 0.5
"""A smaller rise is within what the noise varies by along an orbit."""

_LAYER_BINS = 8
_LAYER_SHARE = 0.64
"""Of the threshold, in linear units. That is over four standard deviations of the mean of a layer of noise."""
_MISSING_SHARE = -0.24
"""The mean of the noise's negative half, as a share of the threshold."""


def echo_threshold_dbz(measured: Array, top_bin: Array) -> float:
    """`ECHO_DBZ`, raised by as much as this radar is noisier. Too little clear air leaves it as it is.

    `measured` is (profile, bin) in dBZ with the granule's own fill codes, and `top_bin` is (profile,).
    """
    is_clear = BIN_INDEX[_CLEAR_AIR] < top_bin[:, None] - _ANVIL_BINS
    clear_air = np.fmax(measured[:, _CLEAR_AIR][is_clear], -100)
    if len(clear_air) < _LEAST_BINS:
        return ECHO_DBZ
    rank = len(clear_air) * _CLEAR_AIR_PERCENTILE // 100
    rise_db = min(float(np.partition(clear_air, rank)[rank]) - _CLEAR_AIR_DBZ, 20)
    return ECHO_DBZ + (round(rise_db / _STEP_DB) * _STEP_DB if rise_db >= _STEP_DB else 0)


def holds_echo(zm: Array, top_bin: Array, threshold_dbz: float = ECHO_DBZ) -> Array:
    """Which bins of `zm`, (profile, bin) in dBZ, hold an echo and not just noise. `top_bin` is (profile,)."""
    is_echo = _stands_out(zm, top_bin, ECHO_DBZ)
    if threshold_dbz > ECHO_DBZ:
        # Light rain is under a noisy radar's threshold in single bins, but still shows in the mean of a kilometre.
        is_echo &= _stands_out(zm, top_bin, threshold_dbz) | (_layer_mean(zm, threshold_dbz) >= _LAYER_SHARE)
    return is_echo


def lowest_echo(profiles: Profiles) -> Array:
    """The lowest clean bin that holds an echo, (profile,); -1 if there is none."""
    is_echo = holds_echo(profiles.zm, profiles.top_bin, float(profiles.echo_dbz.max(initial=ECHO_DBZ)))
    is_echo &= profiles.clean_bin[:, None] >= BIN_INDEX
    lowest = BINS - 1 - is_echo[:, ::-1].argmax(axis=1)
    return np.where(is_echo[np.arange(len(lowest)), lowest], lowest, -1)


def _stands_out(zm: Array, top_bin: Array, threshold_dbz: float) -> Array:
    """A spike of noise stands alone, where an echo has more above it."""
    is_strong: Array = zm >= threshold_dbz
    is_strong[:, 1:] &= (zm[:, :-1] >= threshold_dbz - (ECHO_DBZ - NOISE_FLOOR_DBZ)) | (
        top_bin[:, None] == BIN_INDEX[1:]
    )
    return is_strong


def _layer_mean(zm: Array, threshold_dbz: float) -> Array:
    """Mean linear Z over the threshold's, in the layer that ends at each bin. No bin counts as more than 1."""
    share = np.exp(np.minimum(zm - threshold_dbz, 0) * NEPER_PER_DB)
    total: Array = np.cumsum(np.nan_to_num(share, nan=_MISSING_SHARE), axis=1)
    total[:, _LAYER_BINS:] -= total[:, :-_LAYER_BINS].copy()
    return total / _LAYER_BINS
