"""The rules of the paper's matcher (Guo, Liu and Zheng): a profile must lie within ±δ of a standard.

Shifting a standard's Zm by ±δ dB scales its ζ, so the edges of its envelope have

    PIA₁,₂ = −(10/β)·log10(1 − ζₛ·10^(∓β·δ/10)),    ζₛ = 1 − 10^(−β·PIA/10)

and δ is the one at which (PIA₂ − PIA₁)/(PIA₂ + PIA₁) equals the tolerance.
"""

import math

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB
from kustream.core.profiles import NOISE_FLOOR_DBZ, Profiles

LEVELS_PER_DB = 100
_GEOMETRY_BASE = 1024


def levels(zm: Array) -> Array:
    """Zm (dBZ, any shape) as it is compared: whole hundredths of a dB above the noise floor, in the same shape."""
    level = np.fmax(zm, NOISE_FLOOR_DBZ)
    level -= NOISE_FLOOR_DBZ
    np.clip(level, 0, 100, out=level)
    level *= LEVELS_PER_DB
    rounded: Array = np.rint(level, out=level).astype(np.int16)
    return rounded


def geometry(profiles: Profiles) -> Array:
    """One number, (profile,), for what must be equal: rain class, 0 °C bin − storm top, and surface − 0 °C bin.

    The column's length stands in for the last of these, so that `column_bins` can read it back.
    """
    ice = profiles.zero_bin.astype(np.int32) - profiles.top_bin + _GEOMETRY_BASE // 2
    length = profiles.surface_bin.astype(np.int32) - profiles.top_bin + 1
    code: Array = (profiles.rain_class.astype(np.int32) * _GEOMETRY_BASE + ice) * _GEOMETRY_BASE + length
    return code


def column_bins(geometry: Array) -> Array:
    """Bins from storm top to surface, (profile,), for each `geometry`."""
    return geometry % _GEOMETRY_BASE


def ice_bins(geometry: Array) -> Array:
    """0 °C bin − storm top, (profile,), for each `geometry`. It is negative in shallow rain."""
    ice: Array = geometry // _GEOMETRY_BASE % _GEOMETRY_BASE - _GEOMETRY_BASE // 2
    return ice


def edges(pia: Array, beta: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """δ, PIA₁ and PIA₂ in dB by the equations above, for standards with `pia` (dB, above 0). All are (standard,)."""
    ratio = (1 + tolerance) / (1 - tolerance)
    scale = beta * NEPER_PER_DB
    depth = pia.astype(np.float64) * scale
    # With ζ(x) = 1 − e^−x the edges satisfy ζ(low)·ζ(ratio·low) = ζ(depth)². The logarithm of the left side
    # rises and is concave, so Newton's method converges from any start below the root.
    target = _log_zeta(depth)
    low = np.maximum(depth / ratio, depth - math.log(2))
    for _ in range(60):
        high = np.minimum(ratio * low, 700)
        step = (2 * target - _log_zeta(low) - _log_zeta(high)) / (1 / np.expm1(low) + ratio / np.expm1(high))
        moving = step > 1e-13 * low
        if not moving.any():
            break
        low = np.where(moving, low + step, low)
    return (target - _log_zeta(low)) / scale, low / scale, ratio * low / scale


def widest_delta(beta: Array, tolerance: float) -> Array:
    """The δ in dB of a standard with no attenuation, which no other exceeds: (5/β)·log10((1 + f₀)/(1 − f₀)).

    f₀ is `tolerance`. The result has the shape of `beta`.
    """
    return math.log((1 + tolerance) / (1 - tolerance)) / (2 * NEPER_PER_DB * beta)


def _log_zeta(depth: Array) -> Array:
    """ln(1 − e^−depth), accurate at both ends."""
    return np.where(depth < 1, np.log(-np.expm1(-depth)), np.log1p(-np.exp(-np.maximum(depth, 1))))
