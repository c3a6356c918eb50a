"""Spread a PIA along the beam: by HB down to the clutter, and below that with the reflectivity given and not measured.

HB needs a measured Zm, which the clutter zone lacks. There Ze is the lowest clean bin's, plus a known change with
depth. Write q = β·ln10/10, ζc for ζ at the lowest clean bin, and ζh for what the clutter zone would add if the beam
lost nothing on its way through. With u = ε·ζc/(1 − ε·ζc),

    q·PIA = ln(1 + u) + u·ζh/ζc
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, constrained_hb
from kustream.core.profiles import BIN_INDEX, over_bins

_NEWTON_STEPS = 12
_TINY = 1e-30


@dataclass(frozen=True)
class Beam:
    """ζ along each profile's beam. No array has a unit."""

    clean: Array
    """(profile, bin): each clean bin's share of ζ, and 0 in the clutter zone."""
    hidden: Array
    """(profile, bin): each cluttered bin's share of ζh, and 0 above."""
    zeta_clean: Array
    zeta_hidden: Array
    beta: Array

    @classmethod
    def split(cls, increments: Array, clean_bin: Array, beta: Array) -> Self:
        """Part `increments`, (profile, bin), at `clean_bin`. That and `beta` are (profile,)."""
        clean = increments * (clean_bin[:, None] >= BIN_INDEX)
        hidden = increments - clean
        return cls(clean, hidden, np.maximum(clean.sum(axis=-1), _TINY, dtype=float), hidden.sum(axis=-1), beta)

    def loss(self, pia: Array) -> Array:
        """The u that ends each column on `pia` in dB. Both are (profile,)."""
        target, ratio = pia * self.beta * NEPER_PER_DB, self.zeta_hidden / self.zeta_clean
        # In v = ln(1 + u) the equation is convex, so Newton's method converges from this start above the root.
        v = np.minimum(target, np.log1p(target / np.maximum(ratio, _TINY)))
        for _ in range(_NEWTON_STEPS):
            v = v - (v + ratio * np.expm1(v) - target) / (1 + ratio * np.exp(v))
        u: Array = np.expm1(np.maximum(v, 0))
        return u

    def epsilon(self, loss: Array) -> Array:
        """ε, the factor on α, for the given u. Both are (profile,)."""
        epsilon: Array = loss / (1 + loss) / self.zeta_clean
        return epsilon

    def share_above(self, bins: Array) -> Array:
        """The share of ζc that lies in and above one bin of each profile. Both are (profile,)."""
        above = over_bins(np.add, self.clean, 0, np.maximum(bins, 0))
        share: Array = np.minimum(above / self.zeta_clean, 1)
        return share

    def pia_at(self, share: Array, loss: Array) -> Array:
        """PIA in dB at the clean bin that has `share` of ζc above it, for the given u. All are (profile,)."""
        pia: Array = -np.log(1 - share + share / (1 + loss)) / (self.beta * NEPER_PER_DB)
        return pia

    def correct(self, zm: Array, loss: Array) -> tuple[Array, Array]:
        """Zm and Ze in dBZ, (profile, bin), for the given u, (profile,).

        In the clutter zone `zm` holds the echo with no loss inside that zone; the Zm returned has the loss taken off.
        """
        scale = self.beta * NEPER_PER_DB
        ze = constrained_hb(self.clean, self.beta, np.log1p(loss) / scale)
        ze += zm
        zone = np.s_[:, self.hidden.any(axis=0).argmax() :]
        zm, lost = zm.copy(), np.cumsum(self.hidden[zone], axis=-1)
        lost *= np.where(self.zeta_hidden > 0, loss / self.zeta_clean / scale, 0).astype(lost.dtype)[:, None]
        zm[zone] -= lost
        return zm, ze
