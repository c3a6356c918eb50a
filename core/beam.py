"""Spread a PIA along the beam: by HB down to the bottom bin, and below that with the reflectivity given.

The bottom bin is the lowest whose Zm is a measurement. Below it, in the clutter zone, Ze is that bin's, plus a known
change with depth. Write q = β·ln10/10, ζc for ζ at the bottom bin, and ζh for what the hidden bins would add if the
beam lost nothing on its way through them. With u = ε·ζc/(1 − ε·ζc), which the code calls the loss,

    q·PIA = ln(1 + u) + u·ζh/ζc
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, constrained_hb
from kustream.core.profiles import BIN_INDEX, over_bins

_NEWTON_STEPS = 6
_TINY = 1e-30


@dataclass(frozen=True)
class BeamTotals:
    """ζc, ζh and β, each (profile,): enough to turn a PIA into ε. Arguments may have more axes in front."""

    zeta_clean: Array
    zeta_hidden: Array
    beta: Array

    def __getitem__(self, rows: Array | slice) -> Self:
        """In single precision, for a grid."""
        return type(self)(*(part[rows].astype(np.float32) for part in (self.zeta_clean, self.zeta_hidden, self.beta)))

    def loss(self, pia: Array) -> Array:
        """The u that ends each column on `pia` in dB."""
        target, ratio = pia * (self.beta * NEPER_PER_DB), self.zeta_hidden / self.zeta_clean
        # In v = ln(1 + u) the equation is convex, so Newton's method converges from this start above the root.
        v = np.minimum(target, np.log1p(target / np.maximum(ratio, _TINY)))
        for _ in range(_NEWTON_STEPS):
            hidden = ratio * np.expm1(v)
            v = v - (v + hidden - target) / (1 + ratio + hidden)
        u: Array = np.expm1(np.maximum(v, 0))
        return u

    def epsilon(self, loss: Array) -> Array:
        """ε, the factor on α, for the given u."""
        epsilon: Array = loss / (1 + loss) / self.zeta_clean
        return epsilon

    def pia_at(self, share: Array, loss: Array) -> Array:
        """PIA in dB at the measured bin that has `share` of ζc above it, for the given u."""
        pia: Array = np.log(1 - share + share / (1 + loss)) / (self.beta * -NEPER_PER_DB)
        return pia


@dataclass(frozen=True)
class Beam:
    """ζ along each profile's beam. No array has a unit."""

    clean: Array
    """(profile, bin): each measured bin's share of ζ, and 0 below."""
    hidden: Array
    """(profile, bin): each lower bin's share of ζh, and 0 above."""
    bottom_bin: Array
    totals: BeamTotals

    @classmethod
    def split(cls, increments: Array, bottom_bin: Array, beta: Array) -> Self:
        """Part `increments`, (profile, bin), below `bottom_bin`. That and `beta` are (profile,)."""
        clean = increments * (bottom_bin[:, None] >= BIN_INDEX)
        hidden = increments - clean
        totals = BeamTotals(np.maximum(clean.sum(axis=-1), _TINY, dtype=float), hidden.sum(axis=-1), beta)
        return cls(clean, hidden, bottom_bin, totals)

    def shares_above(self, bins: Array) -> Array:
        """The share of ζc in and above each of `bins`, (level, profile)."""
        above = np.stack([over_bins(np.add, self.clean, 0, level) for level in bins])
        # Rounding must not leave the bottom under 1: behind 50 dB, a millionth of ζ matters.
        return np.where(bins >= self.bottom_bin, 1, np.minimum(above / self.totals.zeta_clean, 1))

    def correct(self, zm: Array, loss: Array, filling_factor: Array) -> tuple[Array, Array]:
        """Zm and Ze in dBZ, (profile, bin), for the given u and (Ze − Zm)/PIA, both (profile,).

        Below the bottom bin `zm` holds the echo with no loss in those bins; the Zm returned has that loss taken off.
        """
        totals, scale = self.totals, self.totals.beta * NEPER_PER_DB
        ze = constrained_hb(self.clean, totals.beta, np.log1p(loss) / scale)
        ze *= filling_factor.astype(ze.dtype)[:, None]
        ze += zm
        zone = np.s_[:, self.hidden.any(axis=0).argmax() :]
        zm, lost = zm.copy(), np.cumsum(self.hidden[zone], axis=-1)
        per_zeta = np.where(totals.zeta_hidden > 0, filling_factor * loss / totals.zeta_clean / scale, 0)
        lost *= per_zeta.astype(lost.dtype)[:, None]
        zm[zone] -= lost
        return zm, ze
