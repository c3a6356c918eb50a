"""Error statistics as sums, so that any number of granules can be added up in fixed memory."""

from typing import Any

import numpy as np

from kustream.core.arrays import Array

RE_LIMITS_PERCENT = (10, 20, 30, 40)
"""RE is the paper's relative error: |estimate − reference| / estimate."""


def error_terms(estimate: Array, reference: Array, low: Array | None = None, high: Array | None = None) -> Array:
    """What each profile adds to the sums that `summarise` reads, (profile, 9); zeros if it lacks either value.

    The columns are 1, the error, its square, whether it has an interval, whether that contains the reference, and
    whether RE is under each of `RE_LIMITS_PERCENT`.
    """
    known = np.isfinite(estimate) & np.isfinite(reference)
    error = np.where(known, estimate.astype(float) - reference, 0)
    within = [100 * np.abs(error) < limit * estimate for limit in RE_LIMITS_PERCENT]
    bounded = covered = np.zeros(len(known), bool)
    if low is not None and high is not None:
        bounded, covered = np.isfinite(low), (low <= reference) & ((reference <= high) | np.isnan(high))
    terms: Array = np.column_stack([known, error, error**2, bounded, covered, *within]) * known[:, None]
    return terms


def error_sums(estimate: Array, reference: Array, low: Array | None = None, high: Array | None = None) -> Array:
    """`error_terms`, summed over the profiles."""
    sums: Array = error_terms(estimate, reference, low, high).sum(axis=0)
    return sums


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
