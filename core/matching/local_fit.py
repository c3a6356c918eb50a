"""PIA per unit of ζ, as a line fitted to the standards of one class that attenuate about as much as the profile.

A line is fitted ahead of time at each of some fixed values of ζ, to the standards around it, with tricube weights.
A profile takes a mix of the two lines on either side of its own ζ, so its cost does not grow with the library.

    ln(PIA/ζ) = level + slopes·(terms − centre)
"""

import math

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA
from kustream.core.profiles import NOISE_FLOOR_DBZ

TERMS = 6
KNOT_STEP = 0.25
KNOTS = np.arange(-4, 2.01, KNOT_STEP)
"""The values of the first term, ln(ζ + 0.02), at which lines are fitted."""

LINE = np.dtype([("level", "<f4"), *((name, "<f4", (TERMS,)) for name in ("centre", "slopes", "least", "most"))])
"""One line, as stored in a library. A profile's terms are held within `least` and `most`, to limit extrapolation."""

_NEIGHBOURS_PER_ROOT = 16
"""Of n standards a line takes 16·√n, so its noise and its bias both fall as the library grows."""
_RIDGE = 0.3
_DEVIATIONS_TRUSTED = 3
_LOG_RATIO_RANGE = (math.log(0.2), math.log(50))
"""HB gives about 5.5 dB per unit of ζ. A standard far outside this range has a PIA that its echo cannot explain."""
_ICE_BINS = 40


def weights_of(zm: Array) -> Array:
    """Zm^β for a typical β, in the shape of `zm` (dBZ), with anything under the noise floor raised to it."""
    weights: Array = np.fmax(zm, NOISE_FLOOR_DBZ)
    weights *= np.float32(TYPICAL_BETA * NEPER_PER_DB)
    np.exp(weights, out=weights)
    return weights


def terms(features: Array, clean: Array, hidden: Array, ice_bins: Array) -> Array:
    """(profile, 6), no unit: the three `nearest.features`, and three more about the column's form.

    Those are the storm top's height above 0 °C in units of 5 km, the hidden share of Σ Zm^β, and ln of the number of
    bins that carry that sum. `clean` is `weights_of` the clean bins, (profile, bin), and 0 elsewhere. `hidden` is
    their sum over the clutter zone, and `ice_bins` is 0 °C bin − storm top; both are (profile,).
    """
    total = np.maximum(clean.sum(axis=-1), 1)
    depth = np.log(total**2 / np.maximum(np.einsum("ij,ij->i", clean, clean), 1))
    return np.column_stack([features, ice_bins / _ICE_BINS, hidden / (total + hidden), depth]).astype(np.float32)


def log_ratio(pia: Array, zeta: Array) -> Array:
    """ln(PIA/ζ) with the PIA in dB, held within reason. All are (standard,)."""
    ratio: Array = np.clip(np.log(pia / np.maximum(zeta, 1e-30, dtype=float)), *_LOG_RATIO_RANGE)
    return ratio


def neighbour_weights(first_term: Array, neighbours: float) -> Array:
    """Each standard's weight at each knot, (knot, standard): a tricube of its distance in `first_term`, (standard,).

    It reaches about `neighbours` standards, or all if there are fewer.
    """
    distance = np.abs(first_term - np.clip(KNOTS, first_term.min(), first_term.max())[:, None])
    count = min(int(neighbours), len(first_term) - 1)
    width = np.partition(distance, count, axis=1)[:, count] * max(1, neighbours / len(first_term))
    distance /= np.maximum(width * 1.001, KNOT_STEP)[:, None]
    weights: Array = np.maximum(1 - distance * distance * distance, 0)
    weights *= weights * weights
    return weights


def line_weights(first_term: Array) -> Array:
    """The weight, (knot, standard), with which each of one class's standards, (standard,), enters each line."""
    return neighbour_weights(first_term, _NEIGHBOURS_PER_ROOT * math.sqrt(len(first_term)))


def fit_lines(terms: Array, ratio: Array) -> Array:
    """A `LINE` for each knot, by ridge regression on `terms`, (standard, 6), and `log_ratio`. It needs a standard."""
    weights = line_weights(terms[:, 0])
    total = weights.sum(axis=1)
    values = np.column_stack([terms, ratio])
    mean = weights @ values / total[:, None]
    products = (weights @ (values[:, :, None] * values[:, None]).reshape(len(values), -1)).reshape(*mean.shape, -1)
    products -= total[:, None, None] * mean[:, :, None] * mean[:, None]
    among_terms, centre = products[:, :-1, :-1], mean[:, :-1]
    slopes = np.linalg.solve(among_terms + _RIDGE * np.eye(TERMS), products[:, :-1, -1:])[..., 0]
    # The level makes the mean PIA right. That of the logarithm would give the median, which is lower.
    residual = ratio - slopes @ terms.T + (slopes * centre).sum(axis=1, keepdims=True)
    level = np.log((weights * np.exp(np.minimum(residual, 50))).sum(axis=1) / total)
    trusted = _DEVIATIONS_TRUSTED * np.sqrt(np.maximum(among_terms.diagonal(axis1=1, axis2=2), 0) / total[:, None])
    lines = np.zeros(len(KNOTS), LINE)
    lines["level"], lines["centre"], lines["slopes"] = level, centre, slopes
    lines["least"] = np.maximum(centre - trusted, terms.min(axis=0))
    lines["most"] = np.minimum(centre + trusted, terms.max(axis=0))
    return lines


def knots_around(first_term: Array) -> tuple[Array, Array]:
    """The two knots on either side of each profile, and the share that each gets: both (2, profile)."""
    index = np.clip((first_term - KNOTS[0]) / KNOT_STEP, 0, len(KNOTS) - 1)
    below = np.minimum(index.astype(np.intp), len(KNOTS) - 2)
    return np.stack([below, below + 1]), np.stack([below + 1 - index, index - below])


def predict(lines: Array, shares: Array, terms: Array) -> Array:
    """ln(PIA/ζ), (profile,), from the two `lines` and `shares` of each profile, (2, profile), and its `terms`."""
    offsets = np.clip(terms, lines["least"], lines["most"]) - lines["centre"]
    mixed: Array = (shares * (lines["level"] + (offsets * lines["slopes"]).sum(axis=-1))).sum(axis=0)
    return np.clip(mixed, *_LOG_RATIO_RANGE)
