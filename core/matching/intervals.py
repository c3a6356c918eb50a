"""The 90% interval of the library's PIA. It adds three uncertainties, as variances of ln PIA.

1. The errors that the library makes on its own standards when their neighbourhood is held out.
2. Other storms. Those errors show only how the library's own storms vary. Of a storm that it has never seen, we know
   ε only to within a factor of 2.5. Where that is wider than the errors, the difference is added, divided by the
   number of storms.
3. The clutter zone, by its share of ζ and the error of its estimated reflectivity.
"""

import math

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA, limited_pia
from kustream.core.estimate import Z_90, Estimate
from kustream.core.matching.local_fit import KNOTS, neighbour_weights
from kustream.core.rain_rate import EPSILON_RANGE

TAIL = 0.05
MIN_ERRORS = 19
"""The fewest errors among which a 5% tail exists."""
UNSEEN_FACTOR = EPSILON_RANGE[1]
"""Assumed: the ε of a storm that the library has not seen lies within this factor of its own storms'."""
UNSEEN_RAIN_DB = 0.025
"""What 5 km of rain at the noise floor attenuates. The upper end allows for it."""

SPREAD = np.dtype([("below", "<f4"), ("above", "<f4"), ("novelty", "<f4")])
"""For one knot, as stored in a library: how far the errors reach on each side, in ln PIA, and 1/(number of storms).
With too few errors to tell, both reaches are 0."""

_NEIGHBOURS_PER_ROOT = 6
_LEAST_NEIGHBOURS = 60


def measure_spread(first_term: Array, errors: Array, storm: Array) -> Array:
    """A `SPREAD` for each knot. The arguments are (standard,), for one class.

    `errors` is ln(PIA/estimate), or NaN where there is none, and `storm` numbers the storms from 0.
    """
    spread = np.zeros(len(KNOTS), SPREAD)
    known = np.isfinite(errors)
    if known.sum() >= MIN_ERRORS:
        first_term, errors, storm = first_term[known], errors[known], storm[known]
        neighbours = max(_LEAST_NEIGHBOURS, _NEIGHBOURS_PER_ROOT * math.sqrt(len(errors)))
        order = np.argsort(errors, kind="stable")
        weights = neighbour_weights(first_term[order], neighbours)
        weights /= weights.sum(axis=1, keepdims=True)
        total = np.cumsum(weights, axis=1)
        # As in conformal prediction, the profile to come counts as one more error, which may lie in the tail.
        tail = TAIL - (weights * weights).sum(axis=1, keepdims=True) / 2
        spread["below"] = np.maximum(-errors[order][(total >= tail).argmax(axis=1)], 1e-3)
        spread["above"] = np.maximum(errors[order][(total >= np.minimum(1 - tail, total[:, -1:])).argmax(axis=1)], 1e-3)
        spread["novelty"] = [(np.bincount(storm[order], row) ** 2).sum() for row in weights]
    return spread


def interval(pia: Array, below: Array, above: Array, novelty: Array, hidden_error_db: Array) -> Estimate:
    """`pia` in dB with its interval. All arguments are (profile,).

    `below` and `above` are as in `SPREAD`. `novelty`, from 0 to 1, is how much of the uncertainty of an unseen storm
    applies. `hidden_error_db` is the clutter zone's error in reflectivity, times its share of ζ.
    """
    scale, safe = TYPICAL_BETA * NEPER_PER_DB, np.maximum(pia, 1e-12)
    used = -np.expm1(-scale * safe)  # ε·ζ. Through HB, an error in ε counts for more as the rain gets heavier.
    beta = np.array(TYPICAL_BETA)
    unseen_below = np.log(safe / limited_pia(used / UNSEEN_FACTOR, beta))
    unseen_above = np.log(np.maximum(limited_pia(used * UNSEEN_FACTOR, beta) / safe, UNSEEN_FACTOR))
    clutter = (Z_90 * scale * hidden_error_db) ** 2
    low, high = (
        np.sqrt(seen**2 + novelty * np.maximum(unseen**2 - seen**2, 0) + clutter)
        for seen, unseen in ((below, unseen_below), (above, unseen_above))
    )
    return Estimate(pia, pia * np.exp(-low), pia + np.hypot(pia * np.expm1(high), UNSEEN_RAIN_DB * (pia > 0)))
