"""Both HB solutions against wradlib's, from Zm to PIA(r) on the same profiles."""

import warnings

import numpy as np

from benchmarks.measure import Figure, best_seconds
from kustream.core.attenuation import constrained_hb, plain_hb, zeta_increments
from kustream.granules.granule import LAND_SURFACES
from kustream.granules.opening import open_granule

ALPHA, BETA = 2.85e-4, 0.79


def run(workload):
    from wradlib import atten

    with open_granule(workload.orbit) as granule:
        batches = list(granule.profiles(granule.raining(LAND_SURFACES), official=True))
    # wradlib knows no missing value and one α only.
    zm = np.nan_to_num(np.concatenate([batch.zm for batch in batches]), nan=-30)
    pia = np.concatenate([batch.pia_final for batch in batches]).clip(0.05)
    beta = np.full(len(zm), BETA)
    law = {"a": ALPHA, "b": BETA, "gate_length": 0.125}
    with warnings.catch_warnings(action="ignore"):
        bisect = best_seconds(lambda: atten.bisect_reference_attenuation(zm, pia, gate_length=0.125, b_start=BETA), 2)
        forward = best_seconds(lambda: atten.correct_attenuation_hb(zm, coefficients=law, mode="nan"))
    constrained = best_seconds(lambda: constrained_hb(zeta_increments(zm, ALPHA, beta), beta, pia))
    plain = best_seconds(lambda: plain_hb(zeta_increments(zm, ALPHA, beta), beta))
    yield Figure(
        "constrained HB: times as fast as wradlib",
        bisect / constrained,
        at_least=50,
        note=f"{constrained * 1e3:.1f} ms, {bisect * 1e3:.0f} ms",
    )
    yield Figure(
        "plain HB: times as fast as wradlib",
        forward / plain,
        at_least=1,
        note=f"{plain * 1e3:.1f} ms, {forward * 1e3:.0f} ms",
    )
