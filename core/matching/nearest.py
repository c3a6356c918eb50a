"""The rules of the nearest tier: compare profiles by what attenuates, and borrow PIA per unit of ζ.

Nothing here depends on how deep the column is, so a profile over high ground finds ocean standards
that attenuate as it does, although none of them is as short.
"""

from dataclasses import dataclass

import numpy as np

from kustream.core.attenuation import NEPER_PER_DB
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, Array, Profiles

NEIGHBOURS = 5
MAX_DISTANCE = 0.5
"""Every feature is a fraction or a log ratio of attenuation, so this means "within about 50%"."""

NEGLIGIBLE_ZETA = 0.02
"""About 0.1 dB. Differences between columns weaker than this do not matter."""
_TYPICAL_BETA = 0.78
_PIA_PER_ZETA = (0.2, 50.0)
"""HB gives about 5.5 dB per unit of ζ. A standard far outside this range has a PIA that its echo cannot explain."""


def features(profiles: Profiles, increments: Array) -> Array:
    """(profile, 3), no unit: ln(ζ + 0.02); the share of ζ in ice and melting snow; the fall of ln k through the rain.

    The fall, from the strongest rain bin to the lowest clean one, is the mark that attenuation leaves on Zm.
    `increments` is (profile, bin), from `profile_increments`.
    """
    zeta = increments.sum(axis=-1)
    melted_bin = profiles.nodes[:, 3, None]
    frozen = (increments * (melted_bin >= BIN_INDEX)).sum(axis=-1)
    clean_bin = np.clip(profiles.clean_bin, 0, BINS - 1)[:, None]
    zm = np.fmax(profiles.zm, NOISE_FLOOR_DBZ)
    strongest = (zm * (np.minimum(melted_bin, clean_bin) <= BIN_INDEX)).max(axis=-1)
    fall_db = strongest - np.take_along_axis(zm, clean_bin, axis=-1)[:, 0]
    columns = [
        np.log(zeta + NEGLIGIBLE_ZETA),
        frozen / np.maximum(zeta, 1e-30),
        fall_db * _TYPICAL_BETA * NEPER_PER_DB,
    ]
    return np.column_stack(columns).astype(np.float32)


@dataclass(frozen=True)
class Estimate:
    pia: Array
    """dB."""
    spread: Array
    """How much the neighbours disagree: the standard deviation of ln(PIA/ζ)."""


def estimate(zeta: Array, neighbour_pia: Array, neighbour_zeta: Array) -> Estimate:
    """ζ, (profile,), times the neighbours' median PIA/ζ.

    Their PIA in dB and their ζ are (profile, neighbour), padded with NaN. Each row needs one neighbour.
    """
    ratio = np.clip(neighbour_pia.astype(np.float64) / np.maximum(neighbour_zeta, 1e-30), *_PIA_PER_ZETA)
    log_ratio = np.sort(np.log(ratio), axis=-1)
    count = np.count_nonzero(~np.isnan(log_ratio), axis=-1)
    rows = np.arange(len(zeta))
    median = (log_ratio[rows, (count - 1) // 2] + log_ratio[rows, count // 2]) / 2
    return Estimate(zeta * np.exp(median), np.nanstd(log_ratio, axis=-1))
