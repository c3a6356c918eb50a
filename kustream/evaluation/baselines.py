"""Estimators that need no matching, to show what the library buys."""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import limited_pia
from kustream.core.matching.holdout import ScanIds, held_out

BASELINES = {
    "plain_hb": "plain HB, ζ capped at 0.9",
    "refitted_hb": "HB with one ε per class",
    "straight_line": "a straight line in ζ per class",
}


def baselines(
    zeta: Array, beta: Array, rain_class: Array, standards: Array, scan_ids: ScanIds | None
) -> dict[str, Array]:
    """Each baseline's PIA in dB. The last two are fitted to `standards`, and are NaN for a class that has none."""
    epsilon, slope, intercept = fitted = np.full((3, len(zeta)), np.nan)
    for group, usable in held_out(scan_ids, standards):
        rows = np.arange(len(zeta))[group]
        for value in np.unique(rain_class[rows]):
            own, members = usable[usable["rain_class"] == value], rows[rain_class[rows] == value]
            if len(own):
                fitted[:, members] = _fit(own["zeta"].astype(float), own["pia"].astype(float), beta[members[0]])[
                    :, None
                ]
    estimates = (limited_pia(zeta, beta), limited_pia(epsilon * zeta, beta), np.maximum(slope * zeta + intercept, 0))
    return dict(zip(BASELINES, estimates, strict=True))


def _fit(zeta: Array, pia: Array, beta: Array) -> Array:
    """ε, slope and intercept, all by least squares on the PIA."""
    centred = zeta - zeta.mean()
    slope = (centred * pia).sum() / (centred**2).sum() if centred.any() else pia.mean() / zeta.mean()
    epsilon = 1.0
    for factor in (10, 1.3, 1.03):  # The cap on ζ makes the cost uneven, so search ever finer grids.
        trials = epsilon * np.geomspace(1 / factor, factor, 19)
        epsilon = trials[np.argmin(((limited_pia(trials[:, None] * zeta, beta) - pia) ** 2).sum(axis=1))]
    return np.array([epsilon, slope, pia.mean() - slope * zeta.mean()])
