"""The Hitschfeld-Bordan (HB) solution for k = α·Ze^β (one-way dB/km, Z in mm⁶/m³). Range is the last axis.

    ζ(r)   = 0.2·ln10·β·∫ α·Zm^β ds
    PIA(r) = −(10/β)·log10(1 − ε·ζ(r))          two-way, dB; Ze = Zm + PIA(r)

The integral up to a bin includes that bin.
The solution is that of Hitschfeld and Bordan (1954).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.core.profiles import BIN_INDEX, BIN_KM, Profiles
from kustream.legacy.libraries import COEFFICIENTS_1_0

NEPER_PER_DB = math.log(10) / 10
TYPICAL_BETA = 0.78
"""The stratiform β of TRMM's 2A25 tables, rounded. It serves where one value must do for all classes."""
ZETA_LIMIT = 0.9
"""Plain HB diverges at ζ = 1, so it is scaled back to end here, at about 13 dB. The limit is our choice."""


@dataclass(frozen=True)
class PowerLaw:
    """One relation k = α·Ze^β, with k in one-way dB/km and Ze in mm⁶/m³.

    Args:
        alpha: α at the storm top, at the top, peak and bottom of the melting layer, and at the surface.
        beta: β, which has no unit.

    Raises:
        ConfigError: These are not five positive numbers and one more.

    Example:
        >>> kustream.PowerLaw([1.3e-4, 4.1e-4, 4.1e-4, 4.1e-4, 4.2e-4], 0.77).beta
        0.77
    """

    alpha: tuple[float, float, float, float, float]
    beta: float

    def __post_init__(self) -> None:
        try:
            alpha, beta = np.array(self.alpha, float), float(self.beta)
        except (TypeError, ValueError):
            raise ConfigError("a PowerLaw takes five numbers for alpha and one for beta") from None
        if alpha.shape != (5,) or not (np.isfinite(alpha) & (alpha > 0)).all() or not 0 < beta < math.inf:
            raise ConfigError(f"a PowerLaw takes five positive numbers for alpha and one for beta, not {alpha}, {beta}")
        object.__setattr__(self, "alpha", tuple(alpha.tolist()))
        object.__setattr__(self, "beta", beta)


@dataclass(frozen=True)
class Coefficients:
    """The k–Ze relations. The defaults are the tables in TRMM's 2A25 product, version 7 (Iguchi et al. 2000).

    Args:
        stratiform, convective, other: The `PowerLaw` of each rain type.

    Raises:
        ConfigError: One of them is no `PowerLaw`.

    Example:
        >>> law = kustream.PowerLaw([1.3e-4, 4.1e-4, 4.1e-4, 4.1e-4, 4.2e-4], 0.77)
        >>> report = kustream.build_library("archive", "own", coefficients=kustream.Coefficients(convective=law))
    """

    stratiform: PowerLaw = PowerLaw((0.31244e-4, 1.2651e-4, 5.0167e-4, 3.1110e-4, 3.0719e-4), 0.78069)
    convective: PowerLaw = PowerLaw((0.48144e-4, 1.41036e-4, 4.28637e-4, 4.28637e-4, 4.32574e-4), 0.758892)
    other: PowerLaw = convective

    def __post_init__(self) -> None:
        for name, law in vars(self).items():
            if not isinstance(law, PowerLaw):
                raise ConfigError(f"`{name}` must be a PowerLaw, not {type(law).__name__}")

    @classmethod
    def from_dict(cls, laws: dict[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`. Types that are left out keep their defaults."""
        return cls(**{name: PowerLaw(tuple(law["alpha"]), law["beta"]) for name, law in laws.items()})

    def accepts(self, built_with: "Coefficients") -> bool:
        """Whether a library has the coefficients asked for. A type that was left out may have any release's default."""
        old_defaults = Coefficients.from_dict(COEFFICIENTS_1_0)
        return all(
            getattr(built_with, name) == law
            or (law is getattr(PUBLISHED, name) and getattr(built_with, name) == getattr(old_defaults, name))
            for name, law in vars(self).items()
        )

    def _by_class(self) -> list[PowerLaw]:
        return [self.convective, self.stratiform, self.stratiform, self.other]

    def beta(self, rain_class: Array) -> Array:
        """β (no unit) of each profile, (profile,), from its `RainClass`, (profile,)."""
        return np.array([law.beta for law in self._by_class()]).take(rain_class)

    def alpha(self, rain_class: Array, nodes: Array) -> Array:
        """α of each bin, (profile, bin), in dB/km per (mm⁶/m³)^β.

        It is linear in the bin number between the `nodes`, (profile, 5). `rain_class` is (profile,).
        """
        at_nodes = np.array([law.alpha for law in self._by_class()], dtype=np.float32)[rain_class]
        knots, alpha = _knots(nodes), np.repeat(at_nodes[:, :1], len(BIN_INDEX), axis=1)
        for node in range(1, 5):
            # Many profiles share each stretch between two nodes, so it is worked out once for them all.
            stretch = (knots[:, node - 1].astype(np.int64) * 2**16 + knots[:, node]) * 8 + rain_class
            _, rows, copies = np.unique(stretch, return_index=True, return_inverse=True)
            alpha += _change(at_nodes[rows], knots[rows], BIN_INDEX, node).take(copies, axis=0)
        return alpha


PUBLISHED = Coefficients()


def between_nodes(at_nodes: Array, nodes: Array, bins: Array) -> Array:
    """Values, (..., profile, 5), at the five `nodes`, (profile, 5), taken linearly to `bins`, (profile, bin)."""
    knots = _knots(nodes)
    values: Array = sum((_change(at_nodes, knots, bins, node) for node in range(1, 5)), at_nodes[..., :1])
    return values


def _knots(nodes: Array) -> Array:
    """Shallow rain starts below the melting level and snow ends above it: those stretches get no length."""
    melting = np.maximum.accumulate(nodes[:, 1:4], axis=1)
    first, last = np.minimum(nodes[:, 0], melting[:, 0]), np.maximum(nodes[:, 4], melting[:, 2])
    return np.column_stack([first, melting, last]).astype(np.float32)


def _change(at_nodes: Array, knots: Array, bins: Array, node: int) -> Array:
    """How much of the change from the node before to `node` has happened at `bins`."""
    still_ahead = knots[:, node, None] - bins.astype(np.float32)
    still_ahead /= np.maximum(knots[:, node] - knots[:, node - 1], 1)[:, None]
    change: Array = (1 - still_ahead.clip(0, 1)) * (at_nodes[..., node] - at_nodes[..., node - 1])[..., None]
    return change


def zeta_increments(zm: Array, alpha: Array | float, beta: Array, *, bin_km: float = BIN_KM) -> Array:
    """Each bin's share of ζ, 0.2·ln10·β·α·Zm^β·Δr: (profile, bin), no unit. A NaN bin adds nothing.

    `zm` is (profile, bin) in dBZ, `alpha` is (profile, bin) or one number, `beta` is (profile,), and Δr is `bin_km`.
    """
    scale = (beta * NEPER_PER_DB).astype(zm.dtype)[..., None]
    increments: Array = zm * scale
    np.exp(increments, out=increments)
    increments *= alpha
    increments *= 2 * bin_km * scale
    np.fmax(increments, 0, out=increments)
    return increments


def profile_increments(profiles: Profiles, coefficients: Coefficients) -> Array:
    """`zeta_increments` under each profile's own k–Ze relation: (profile, bin), no unit."""
    alpha = coefficients.alpha(profiles.rain_class, profiles.nodes)
    return zeta_increments(profiles.zm, alpha, coefficients.beta(profiles.rain_class))


def pia_of_zeta(zeta: Array, beta: Array) -> Array:
    """PIA = −(10/β)·log10(1 − ε·ζ) in dB, where ε·ζ is `zeta` (below 1). Any shapes that broadcast."""
    pia: Array = -np.log1p(-zeta) / (beta * NEPER_PER_DB)
    return pia


def limited_pia(zeta: Array, beta: Array) -> Array:
    """Plain HB's PIA in dB for a column's total ζ, kept finite by `ZETA_LIMIT`. All arrays are (profile,)."""
    return pia_of_zeta(np.minimum(zeta, ZETA_LIMIT), beta)


def plain_hb(increments: Array, beta: Array) -> Array:
    """PIA(r) in dB, (profile, bin), with ε = 1, or with the smaller ε that ends the column on `ZETA_LIMIT`.

    `increments` is (profile, bin), from `zeta_increments`, and `beta` is (profile,).
    """
    return constrained_hb(increments, beta, limited_pia(increments.sum(axis=-1), beta))


def constrained_hb(increments: Array, beta: Array, pia: Array) -> Array:
    """PIA(r) in dB, (profile, bin), with ε = (1 − 10^(−β·PIA/10))/ζ, which ends each column exactly on `pia`.

    `increments` is (profile, bin), from `zeta_increments`. `beta` and `pia` (dB) are (profile,). A column with no echo
    stays at 0.
    """
    scale = (beta * NEPER_PER_DB)[..., None]
    transmission = np.exp(-scale * pia[..., None]).astype(increments.dtype)
    share = np.cumsum(increments, axis=-1)
    share /= np.maximum(share[..., -1:], np.finfo(share.dtype).tiny)
    # 1 − ε·ζ(r), written so that it stays exact at the surface, where heavy rain makes it tiny.
    remaining: Array = 1 - share
    share *= transmission
    remaining += share
    np.clip(remaining, np.finfo(share.dtype).tiny, 1, out=remaining)
    np.log(remaining, out=remaining)
    remaining *= (-1 / scale).astype(share.dtype)
    return remaining
