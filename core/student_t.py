"""Student's t with 4 degrees of freedom: like a normal distribution, but an outlier does not rule the result."""

import numpy as np

from kustream.core.arrays import Array

T_90 = 2.132
"""It holds 90% within this many times its scale."""


def density(t: Array) -> Array:
    """The density at `t` (any shape), relative to its peak: (1 + t²/4)^−2.5."""
    base = 1 + t * t / 4
    relative: Array = 1 / (base * base * np.sqrt(base))
    return relative


def cumulative(t: Array) -> Array:
    """The probability below `t` (any shape)."""
    x = t / np.sqrt(1 + t * t / 4)
    probability: Array = 1 / 2 + 3 / 8 * x * (1 - x * x / 12)
    return probability


def fit_scale(errors: Array, counts: Array) -> float:
    """The most likely scale of errors about 0, given how often each of `errors`, (value,), occurred."""
    variance = np.average(errors**2, weights=counts)
    for _ in range(50):  # Each round takes weight from the outliers.
        variance = np.average(errors**2 * 5 / (4 + errors**2 / variance), weights=counts)
    return float(np.sqrt(variance))
