"""Reflectivity and rain rate at the lowest bin that the radar really measured, and the rain rate at the ground."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, PUBLISHED, Coefficients
from kustream.core.beam import Beam
from kustream.core.beam_filling import filling_factor
from kustream.core.best_estimate import Solution
from kustream.core.estimate import Z_90
from kustream.core.profiles import NOISE_FLOOR_DBZ, Profiles, heights_m, over_bins
from kustream.core.rain_column import MAX_ZE_DBZ
from kustream.core.rain_rate import (
    DROP_SIZE_ERROR,
    DROP_SIZE_FADING,
    MAX_RATE_MM_H,
    RELATION_ERROR,
    beam_rain_rate,
    epsilon_weight,
    relation_at,
)

REACH_BINS = 12
"""An echo that ends more than 1.5 km above the clutter is not reaching the ground, unless heavy rain made it fade."""

_SAMPLING_ERROR_DB = 0.7
"""The scatter of Zm that comes from averaging only about a hundred pulses."""
_LOG_RATE_PER_DB = 0.15
"""d(ln R)/d(dBZ), for R = a·Ze^0.65."""


class Phase(IntEnum):
    NO_ECHO = 0
    RAIN = 1
    MELTING = 2
    SNOW = 3


class Interval(NamedTuple):
    """A value with the two ends of its 90% interval, each (profile,)."""

    value: Array
    low: Array
    high: Array


class NearSurface(NamedTuple):
    """With no echo near the surface, the bin is -1, Ze and the height are NaN, and the rain rates are 0."""

    bin: Array
    phase: Array
    height_m: Array
    ze: Interval
    """dBZ."""
    rate: Interval
    """mm/h, as is the rate at the ground."""
    surface_rate: Interval


def near_surface_bin(profiles: Profiles, echo_bin: Array, fades: Array) -> Array:
    """The lowest echo, `echo_bin`, if its rain reaches the ground; else -1. `fades` is from `fades_out`."""
    return np.where((profiles.clean_bin - echo_bin <= REACH_BINS) | fades, echo_bin, -1)


def near_surface(
    profiles: Profiles,
    bins: Array,
    ze: Array,
    solution: Solution,
    beam: Beam,
    to_published: Array,
    is_plain_hb: Array,
    surface_error_db: Array,
) -> NearSurface:
    """The values at `bins`, from `near_surface_bin`, and at the ground.

    `ze` is (profile, bin) in dBZ, and follows the `solution` along the `beam`. `to_published` is from
    `to_published_epsilon`, and `surface_error_db` is the error of going from `bins` to the ground.
    """
    rows, is_near = np.arange(len(profiles)), bins >= 0
    ze_there = np.where(is_near, ze[rows, bins], np.nan)
    correction_db = np.maximum(ze_there - profiles.zm[rows, bins], 0)
    reach_db = Z_90 * correction_db * solution.relative_error
    # The correction is never negative, which limits the interval's lower end.
    ze_below, ze_above = np.hypot([np.minimum(reach_db, correction_db), reach_db], Z_90 * _SAMPLING_ERROR_DB)

    # The rate's interval is taken at the ends of the PIA's. An error in the unevenness moves Ze but hardly the rate,
    # since the PIA has already fixed the beam's mean attenuation.
    loss = beam.totals.loss(np.array([solution.pia, solution.low, solution.high]))
    pia_there = beam.totals.pia_at(beam.shares_above(bins[None]), loss)
    shifts_db = (pia_there - pia_there[0]) * filling_factor(solution.unevenness, beam.totals.beta)
    epsilon, weight = beam.totals.epsilon(loss) * to_published, epsilon_weight(solution.unevenness, is_plain_hb)
    # The share of the drop sizes' variance that neither ε nor a strong attenuation has taken away.
    unknown_drops = (1 - weight**2) * np.exp(-DROP_SIZE_FADING * solution.pia * beam.totals.beta * NEPER_PER_DB)

    def rate_at(at: Array, ze_dbz: Array, error_db: Array | float) -> Interval:
        relation = relation_at(profiles.rain_class, profiles.nodes, at)
        height_m = heights_m(at, np.nan_to_num(profiles.bin_offset_m), np.nan_to_num(profiles.zenith_deg))
        rates = beam_rain_rate(ze_dbz + shifts_db, epsilon, weight, solution.unevenness, relation, height_m)
        rates = _with_errors(rates, correction_db * solution.relative_error, error_db, unknown_drops)
        return Interval(*np.where(np.isnan(ze_dbz), np.where(profiles.has_column, 0, np.nan), rates))

    return NearSurface(
        bin=bins,
        phase=_phase(bins, profiles.nodes),
        height_m=np.where(is_near, heights_m(bins, profiles.bin_offset_m, profiles.zenith_deg), np.nan),
        ze=Interval(ze_there, ze_there - ze_below, np.minimum(ze_there + ze_above, MAX_ZE_DBZ)),
        rate=rate_at(bins, ze_there, 0),
        surface_rate=rate_at(
            profiles.surface_bin, np.where(is_near, ze[rows, profiles.surface_bin], np.nan), surface_error_db
        ),
    )


def _with_errors(rates: Array, correction_error_db: Array, ze_error_db: Array | float, unknown_drops: Array) -> Array:
    """The mean rate and its interval, (3, profile), from the rates at the estimate and at both ends of its interval."""
    log_variance = RELATION_ERROR**2 + (_LOG_RATE_PER_DB * ze_error_db) ** 2
    log_variance = log_variance + unknown_drops * DROP_SIZE_ERROR**2
    below, above = np.sqrt(np.log(rates[1:] / rates[0]) ** 2 + Z_90**2 * log_variance)
    # The rate grows faster than Ze in dB, so an uncertain Ze has more rain on average. A large error is no evidence of
    # rain, though, so it counts only up to 4 dB.
    mean = rates[0] * np.exp((_LOG_RATE_PER_DB * np.minimum(correction_error_db, 4)) ** 2 / 2)
    capped: Array = np.minimum([mean, rates[0] * np.exp(-below), rates[0] * np.exp(above)], MAX_RATE_MM_H)
    return capped


def _phase(bins: Array, nodes: Array) -> Array:
    return np.select(
        [bins < 0, bins < nodes[:, 1], bins <= nodes[:, 3]], [Phase.NO_ECHO, Phase.SNOW, Phase.MELTING], Phase.RAIN
    )


def to_published_epsilon(profiles: Profiles, ze: Array, coefficients: Coefficients, alpha: Array) -> Array:
    """What turns HB's ε into the rain rate's: Σ α·Ze^β as HB had it, over the same with the published α and β.

    In the second sum a bin of noise counts as the noise floor. Rain too weak to see still attenuates, and HB's ε,
    which has to make up for it, would be taken for a sign of small drops.
    """
    laws_agree = coefficients == PUBLISHED
    scale, published_scale = (
        (laws.beta(profiles.rain_class) * NEPER_PER_DB).astype(ze.dtype)[:, None] for laws in (coefficients, PUBLISHED)
    )
    power = np.exp(ze * scale)
    floored = power if laws_agree else np.exp(ze * published_scale)
    floored = np.fmax(floored, np.exp(NOISE_FLOOR_DBZ * published_scale))
    floored *= alpha if laws_agree else PUBLISHED.alpha(profiles.rain_class, profiles.nodes)
    as_hb = np.einsum("ij,ij->i", np.fmax(power, 0, out=power), alpha)
    published = over_bins(np.add, floored, profiles.top_bin, profiles.surface_bin)
    ratio: Array = np.maximum(as_hb, 1e-30) / np.maximum(published, 1e-30, dtype=float)
    return ratio
