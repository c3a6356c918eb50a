"""The rules of the nearest tier: a profile is matched if a standard of its class attenuates much as it does.

Its PIA then comes from all standards that are like it, through `local_fit.py`. No feature depends on how deep the
column is, so a profile over high ground finds ocean standards that attenuate as it does, although none of them is as
short.
"""

import math

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA, ZETA_LIMIT
from kustream.core.profiles import BINS, NOISE_FLOOR_DBZ, Profiles, over_bins

MAX_DISTANCE = 0.5
"""Every feature is a fraction or a log ratio of attenuation, so this means "within about 50%"."""

NEGLIGIBLE_ZETA = 0.02
"""About 0.1 dB. Differences between columns weaker than this do not matter."""
_HEAVY_REACH = math.e


def features(profiles: Profiles, increments: Array) -> Array:
    """(profile, 3), no unit: ln(ζ + 0.02); the share of ζ in ice and melting snow; the fall of ln k through the rain.

    The fall, from the strongest rain bin to the lowest clean one, is the mark that attenuation leaves on Zm.
    `increments` is (profile, bin), from `profile_increments`.
    """
    zeta = increments.sum(axis=-1)
    melted_bin, clean_bin = profiles.nodes[:, 3], np.clip(profiles.clean_bin, 0, BINS - 1)
    frozen = over_bins(np.add, increments, 0, melted_bin)
    strongest = over_bins(np.fmax, profiles.zm, np.minimum(melted_bin, clean_bin), np.full(len(zeta), BINS - 1))
    lowest = profiles.zm[np.arange(len(zeta)), clean_bin]
    fall_db = np.fmax(strongest, NOISE_FLOOR_DBZ) - np.fmax(lowest, NOISE_FLOOR_DBZ)
    columns = [
        np.log(zeta + NEGLIGIBLE_ZETA),
        frozen / np.maximum(zeta, 1e-30),
        fall_db * TYPICAL_BETA * NEPER_PER_DB,
    ]
    return np.column_stack(columns).astype(np.float32)


def reach(zeta: Array, heaviest: Array, must_match: Array) -> Array:
    """How far away a profile's closest standard may be. All arrays are (profile,), with no unit.

    Past `ZETA_LIMIT` the fallback can only say "13 dB", and such columns are too rare and varied to have a close match.
    So any distance will do for them, if the `heaviest` ζ among their class's standards is within a factor of e. Any
    will also do where `must_match` is set.
    """
    return np.where(must_match | ((zeta > ZETA_LIMIT) & (zeta <= _HEAVY_REACH * heaviest)), np.inf, MAX_DISTANCE)
