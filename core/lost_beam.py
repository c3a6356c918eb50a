"""Columns in which heavy rain weakens the beam until the rain below is lost in the noise.

Zm there is noise, and correcting it would give noise too. Those bins are treated as the clutter zone is: Ze keeps the
value of the lowest bin with an echo.
"""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import zeta_increments
from kustream.core.beam import Beam
from kustream.core.profiles import BIN_INDEX, Profiles

_LOST_FROM_DB, _CORE_DBZ = 10.0, 45.0
"""Behind such a loss, rain of 25 dBZ is not seen. A core that strong may have caused it, whatever the estimate says."""


def fades_out(profiles: Profiles, echo_bin: Array, is_heavy: Array) -> Array:
    """Whether a heavy column's lowest echo, `echo_bin`, lies above its lowest clean bin. All are (profile,)."""
    fades: Array = is_heavy & (echo_bin >= 0) & (echo_bin < profiles.clean_bin)
    return fades


def is_beam_lost(fades: Array, correction_db: Array, peak_dbz: Array) -> Array:
    """Which columns that fade out have lost the beam, and do not just overhang dry air. All are (profile,)."""
    is_lost: Array = fades & ((correction_db >= _LOST_FROM_DB) | (peak_dbz >= _CORE_DBZ))
    return is_lost


def beam_down_to(
    profiles: Profiles, bottom_bin: Array, increments: Array, alpha: Array, beta: Array
) -> tuple[Array, Beam]:
    """Zm in dBZ, (profile, bin), with its value at `bottom_bin` carried down, and the beam through that Zm.

    `increments` and `alpha` are (profile, bin), and `beta` is (profile,).
    """
    zm, rows = profiles.zm, np.flatnonzero(bottom_bin < profiles.clean_bin)
    if len(rows):
        zm, increments = zm.copy(), increments.copy()
        is_below = (bottom_bin[rows, None] < BIN_INDEX) & (profiles.surface_bin[rows, None] >= BIN_INDEX)
        zm[rows] = np.where(is_below, zm[rows, bottom_bin[rows], None], zm[rows])
        increments[rows] = zeta_increments(zm[rows], alpha[rows], beta[rows])
    return zm, Beam.split(increments, bottom_bin, beta)
