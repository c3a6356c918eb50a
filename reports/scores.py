"""Error statistics as sums, so that any number of granules can be added up in fixed memory."""

from typing import Any

import numpy as np

from kustream.core.profiles import Array

RE_LIMITS_PERCENT = (10, 20, 30, 40)
"""RE is the paper's relative error: |estimate − reference| / estimate."""


def error_sums(estimate: Array, reference: Array, low: Array | None = None, high: Array | None = None) -> Array:
    """Sums over the profiles that have both an estimate and a reference. `summarise` reads them."""
    known = np.isfinite(estimate) & np.isfinite(reference)
    error = estimate[known].astype(float) - reference[known]
    within = [np.count_nonzero(100 * np.abs(error) < limit * estimate[known]) for limit in RE_LIMITS_PERCENT]
    bounded = covered = 0
    if low is not None and high is not None:
        bounded = int(np.count_nonzero(known & np.isfinite(low)))
        covered = int(np.count_nonzero((low <= reference) & (reference <= high)))
    return np.array([len(error), error.sum(), (error**2).sum(), bounded, covered, *within])


def summarise(sums: Array) -> dict[str, Any]:
    """Count, bias and RMSE in dB, cumulative RE distribution and interval coverage. None where there is no data."""
    count, total, squares, bounded, covered, *within = sums.tolist()
    return {
        "count": int(count),
        "bias_db": total / count if count else None,
        "rmse_db": (squares / count) ** 0.5 if count else None,
        "re_below_percent": {str(limit): percent(n, count) for limit, n in zip(RE_LIMITS_PERCENT, within, strict=True)},
        "coverage_percent": percent(covered, bounded),
    }


def percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None
