"""A PIA with its 90% interval."""

from typing import NamedTuple

from kustream.core.arrays import Array

Z_90 = 1.6449
"""A normal distribution holds 90% within this many standard deviations."""


class Estimate(NamedTuple):
    """Each is (profile,), two-way, in dB."""

    pia: Array
    low: Array
    high: Array
