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
