"""Reflectivity and rain rate at the lowest bin that the radar really measured."""

from typing import NamedTuple

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, PUBLISHED, Coefficients
from kustream.core.beam import Beam
from kustream.core.estimate import Z_90, Estimate
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, Profiles, heights_m, over_bins
from kustream.core.rain_rate import RELATION_ERROR, rain_rate, relation_at

ECHO_DBZ = 15.0
"""The receiver's noise passes this in about one clear-air bin of a hundred."""
REACH_BINS = 12
"""An echo that ends more than 1.5 km above the clutter is not reaching the ground."""
_FADED_DB = 3.0


class NearSurface(NamedTuple):
    """Each is (profile,). With no echo near the surface, Ze and the height are NaN and the rain rates are 0."""

    ze: Array
    """dBZ."""
    height_m: Array
    rate: Array
    """mm/h, as are the two ends of its 90% interval."""
    rate_low: Array
    rate_high: Array


def lowest_echo(profiles: Profiles) -> Array:
    """The lowest clean bin that holds an echo and not just noise, (profile,); -1 if there is none."""
    is_echo = (profiles.zm >= ECHO_DBZ) & (profiles.clean_bin[:, None] >= BIN_INDEX)
    # A spike of noise stands alone, where an echo has more above it.
    is_echo[:, 1:] &= (profiles.zm[:, :-1] >= NOISE_FLOOR_DBZ) | (profiles.top_bin[:, None] == BIN_INDEX[1:])
    lowest = BINS - 1 - is_echo[:, ::-1].argmax(axis=1)
    return np.where(is_echo[np.arange(len(lowest)), lowest], lowest, -1)


def near_surface(
    profiles: Profiles, beam: Beam, ze: Array, pia: Estimate, coefficients: Coefficients, alpha: Array
) -> NearSurface:
    """The values that go with `ze`, (profile, bin) in dBZ, which ends on `pia` and was made with `coefficients`.

    `alpha` is their α of each bin. The rain rate's interval joins the rates at both ends of the PIA's interval with the
    relation's own error.
    """
    bins, rows = lowest_echo(profiles), np.arange(len(profiles))
    zm, ze_there = profiles.zm[rows, bins], ze[rows, bins]
    # Heavy rain can weaken the beam until the echo of the rain below is lost, and that rain does reach the ground.
    is_near = (bins >= 0) & ((profiles.clean_bin - bins <= REACH_BINS) | (ze_there - zm > _FADED_DB))
    height = heights_m(bins, profiles.bin_offset_m, profiles.zenith_deg)
    rough_height = heights_m(bins, np.nan_to_num(profiles.bin_offset_m), np.nan_to_num(profiles.zenith_deg))
    relation, share = relation_at(profiles.rain_class, profiles.nodes, bins), beam.share_above(bins)
    to_published = _attenuation_ratio(profiles, ze, coefficients, alpha)

    def rate_if(end: Array) -> Array:
        loss = beam.loss(end)
        return rain_rate(zm + beam.pia_at(share, loss), beam.epsilon(loss) * to_published, relation, rough_height)

    rate, *ends = map(rate_if, pia)
    reach = np.hypot(np.log(np.array(ends) / rate), Z_90 * RELATION_ERROR)
    dry = np.where(profiles.has_column, 0, np.nan)
    rates = (np.where(is_near, value, dry) for value in (rate, rate * np.exp(-reach[0]), rate * np.exp(reach[1])))
    return NearSurface(np.where(is_near, ze_there, np.nan), np.where(is_near, height, np.nan), *rates)


def _attenuation_ratio(profiles: Profiles, ze: Array, coefficients: Coefficients, alpha: Array) -> Array:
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
