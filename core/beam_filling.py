"""Rain that fills the 5 km beam unevenly.

The surface echo comes mostly through the beam's dry parts, and the rain's echo mostly from its wet parts. So Zm has
lost more than the surface echo has. Let k vary over the beam as a gamma distribution, alike at all heights, and call
its squared coefficient of variation the *unevenness*, c². Then at every range

    Ze − Zm = (1 + c²/β) · PIA

where the PIA is that of the surface echo, and follows HB as in an even beam. The official product uses this factor too.
"""

import math

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA

UNEVENNESS_EXPONENT = 0.6
"""Inside a beam, c² is typically that among its neighbours to this power. Tuned on simulated storms. It is under 1
because the neighbours tell only part of what happens inside."""

MULTIPLES = np.array([0, 1 / 4, 1 / 2, 1, 2, 4], np.float32)
MULTIPLE_WEIGHTS = np.array([0.05, 0.05, 0.23, 0.39, 0.23, 0.05], np.float32)
"""Assumed: a beam's own c² is the typical one to within a factor of 2, and one beam in twenty is even all the same."""
MAX_UNEVENNESS = 5.0
"""As if the rain lay in a sixth of the beam."""

_RAIN_EXPONENT = 0.65
"""About b in R = a·Ze^b, in the tables of `rain_rate.py`."""
_TABLE_UNEVENNESS = np.linspace(0, MAX_UNEVENNESS, 51)


def unevenness_among(peak_dbz: Array, is_observed: Array) -> Array:
    """c² of k among each profile and its neighbours, (profile,), judged from the strongest Zm of each.

    Both arguments are (neighbour, profile). A dry ray's `peak_dbz` is NaN, and counts as no attenuation. A ray that
    was not observed, such as one past the swath's edge, does not count.
    """
    k = np.where(is_observed, np.nan_to_num(np.exp(peak_dbz * (TYPICAL_BETA * NEPER_PER_DB))), 0).astype(float)
    ratio = is_observed.sum(axis=0) * (k * k).sum(axis=0) / np.maximum(k.sum(axis=0) ** 2, 1e-30)
    unevenness: Array = np.maximum(ratio - 1, 0).astype(np.float32)
    return unevenness


def typical_unevenness(among_neighbours: Array) -> Array:
    """c² inside each beam, as its neighbours suggest. Both are (profile,)."""
    typical: Array = among_neighbours.astype(np.float32) ** UNEVENNESS_EXPONENT
    return typical


def possible_unevenness(among_neighbours: Array) -> Array:
    """The values of c² inside each beam, (multiple, profile), that have the probabilities `MULTIPLE_WEIGHTS`."""
    possible: Array = np.minimum(MULTIPLES[:, None] * typical_unevenness(among_neighbours), MAX_UNEVENNESS)
    return possible


def filling_factor(unevenness: Array, beta: Array) -> Array:
    """(Ze − Zm)/PIA, 1 + c²/β. Any shapes that broadcast."""
    factor: Array = 1 + unevenness / beta
    return factor


def attenuation_share(unevenness: Array) -> Array:
    """The beam's mean k, over the k that its mean Ze would have in an even beam. Both are (profile,)."""
    return np.asarray(np.interp(unevenness, _TABLE_UNEVENNESS, _ATTENUATION_SHARE))


def rain_share(unevenness: Array) -> Array:
    """The beam's mean rain rate, over the rate that its mean Ze would have in an even beam. Both are (profile,)."""
    return np.asarray(np.interp(unevenness, _TABLE_UNEVENNESS, _RAIN_SHARE))


def _share(exponent: float) -> list[float]:
    """mean(Ze^exponent) / mean(Ze)^exponent over the beam, for each unevenness of the table."""

    def log_moment(order: float, shape: float) -> float:
        return math.lgamma(shape + order) - math.lgamma(shape) - order * math.log(shape)

    return [
        math.exp(log_moment(exponent / TYPICAL_BETA, 1 / c2) - exponent * log_moment(1 / TYPICAL_BETA, 1 / c2))
        if c2
        else 1.0
        for c2 in _TABLE_UNEVENNESS
    ]


_ATTENUATION_SHARE, _RAIN_SHARE = _share(TYPICAL_BETA), _share(_RAIN_EXPONENT)
