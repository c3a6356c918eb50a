"""The nearest tier's 90% interval, by conformal prediction from the library's own standards.

Each calibration standard is estimated from the others, without its own neighbourhood. Its error,
ln(PIA/estimate), is divided by the neighbours' spread plus the library's typical spread. The 5th and 95th
percentiles of those scores, per stratum, scale the interval of every later estimate.
"""

import math

import numpy as np

from kustream.core.matching.nearest import NEGLIGIBLE_ZETA, Estimate
from kustream.core.profiles import Array

TAIL = 0.05
MIN_ERRORS = 19
"""The fewest errors among which a 5% tail exists."""
UNCALIBRATED_FACTOR = 2.0

ERROR = np.dtype([("log_error", "<f4"), ("spread", "<f4"), ("source", "<i4"), ("scan", "<i4"), ("stratum", "i1")])
"""One calibration standard, as it is stored in a library."""

_LEAST_SPREAD = 0.01


def stratum_of(rain_class: Array, zeta: Array) -> Array:
    """The rain class, or -1 for rain so weak that its relative errors are larger in any class. All are (profile,)."""
    return np.where(zeta < NEGLIGIBLE_ZETA, -1, rain_class)


def interval(estimate: Estimate, stratum: Array, errors: Array) -> tuple[Array, Array]:
    """Low and high PIA in dB, each (profile,), from `errors` of dtype `ERROR`.

    A stratum with too few errors uses them all; with too few of those, a fixed factor.
    """
    if len(errors) < MIN_ERRORS:
        return estimate.pia / UNCALIBRATED_FACTOR, estimate.pia * UNCALIBRATED_FACTOR
    typical = max(float(np.median(errors["spread"])), _LEAST_SPREAD)
    scores = errors["log_error"] / (errors["spread"] + typical)
    low, high = np.zeros((2, len(stratum)))
    for value in np.unique(stratum):
        own = scores[errors["stratum"] == value]
        ranked = np.sort(own if len(own) >= MIN_ERRORS else scores)
        rank = math.floor(TAIL * (len(ranked) + 1))
        low[stratum == value], high[stratum == value] = min(ranked[rank - 1], 0), max(ranked[-rank], 0)
    scale = estimate.spread + typical
    return estimate.pia * np.exp(low * scale), estimate.pia * np.exp(np.minimum(high * scale, 10))
