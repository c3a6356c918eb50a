"""One estimate for each profile, by Bayes' rule on a grid of two unknowns: the PIA, and the beam's unevenness.

    posterior = library(PIA) · SRT(PIA) · neighbours(unevenness) · rain column(PIA, unevenness)

The estimate is the posterior's mean. In light rain neither SRT nor the column can add anything to the library and the
neighbours, so those profiles need no grid. Profiles are the last axis here, which makes sums over the grid fast.
"""

from typing import NamedTuple

import numpy as np

from kustream.core import student_t
from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB
from kustream.core.beam import Beam, BeamTotals
from kustream.core.beam_filling import MULTIPLE_WEIGHTS, filling_factor, possible_unevenness
from kustream.core.estimate import Z_90, Estimate
from kustream.core.profiles import Profiles
from kustream.core.rain_column import RainColumn
from kustream.core.surface_echo import SurfaceEcho

LIGHT_RAIN_DB = 1.0
"""Rain is light if the upper end of the library's interval is under this. SRT over land is never that precise."""
MAX_PIA_DB = 70.0
"""More than the radar can see through: its strongest surface echo is about that far above the noise."""

_EPSILON_REACH = 1.4
"""Assumed: ε hardly passes this many times the ε of the interval's upper end."""
_LIBRARY_EDGES = np.array([-7, -4, -2.5, -1.6, -1, -0.5, 0, 0.5, 1, 1.6, 2.5, 4], np.float32)[:, None]
_SRT_EDGES = np.array([-4, -2.3, -1.2, -0.4, 0.4, 1.2, 2.3, 4], np.float32)[:, None]
_FIXED_EDGES_DB = np.geomspace(4, MAX_PIA_DB, 10, dtype=np.float32)[:, None]
_DEVIATION_PER_ABSOLUTE = 1.2533
"""√(π/2), as in a normal distribution."""
_PROFILES_AT_ONCE = 256
"""So that the grid stays in the processor's cache."""


class Solution(NamedTuple):
    """All that Ze and the rain rate follow from. Each array is (profile,)."""

    pia: Array
    """Two-way and in dB, as the surface echo sees it. So are the two ends of its 90% interval."""
    low: Array
    high: Array
    unevenness: Array
    """c², as in `beam_filling.py`."""
    relative_error: Array
    """The standard deviation of Ze − Zm at the column's bottom, over its mean."""

    @classmethod
    def from_interval(cls, pia: Estimate, among_neighbours: Array, beta: Array) -> "Solution":
        """The solution with no further evidence: `pia` as it is, and the unevenness that the neighbours suggest."""
        possible, weights = possible_unevenness(among_neighbours), MULTIPLE_WEIGHTS[:, None]
        mean = (weights * possible).sum(axis=0)
        of_filling = (weights * (possible - mean) ** 2).sum(axis=0) / (beta + mean) ** 2
        of_pia = ((pia.high - pia.low) / (2 * Z_90 * np.maximum(pia.pia, 1e-6))) ** 2
        return cls(*(np.array(part, float) for part in (*pia, mean, np.sqrt(of_filling + of_pia))))


def is_beyond_light_rain(library: Estimate) -> Array:
    """Which profiles, (profile,), need `best_estimate`. For the others it would be `Solution.from_interval`."""
    is_beyond: Array = (library.high >= LIGHT_RAIN_DB) & (library.low > 0)
    return is_beyond


def best_estimate(profiles: Profiles, library: Estimate, echo: SurfaceEcho, beam: Beam) -> Solution:
    """Weigh all the evidence, for profiles that are beyond light rain. `library` is the library's PIA."""
    best = Solution(*np.empty((len(Solution._fields), len(profiles))))
    column = RainColumn.of(profiles, beam.bottom_bin)
    shares = beam.shares_above(column.bins).astype(np.float32)
    for start in range(0, len(profiles), _PROFILES_AT_ONCE):
        own = slice(start, start + _PROFILES_AT_ONCE)
        solved = _posterior(
            Estimate(*(values[own].astype(np.float32) for values in library)),
            echo[own],
            possible_unevenness(profiles.unevenness[own]),
            RainColumn(column.bins[:, own], column.zm[:, own]),
            beam.totals[own],
            shares[:, own],
        )
        for values, solved_values in zip(best, solved, strict=True):
            values[own] = solved_values
    return best


def _posterior(
    library: Estimate, echo: SurfaceEcho, unevenness: Array, column: RainColumn, totals: BeamTotals, shares: Array
) -> Solution:
    """`unevenness` is (multiple, profile), and `shares` is the share of ζ above each level of the `column`."""
    edges = _cell_edges(library, echo)
    pia = (edges[1:] + edges[:-1]) / 2
    weight = _library_prior(library, edges, pia, totals.beta) * echo.likelihood(pia)

    # From here on, arrays are (multiple, cell, profile).
    factor = filling_factor(unevenness, totals.beta)[:, None]
    correction_db = totals.pia_at(shares[:, None], totals.loss(pia))[:, None] * factor
    weight = MULTIPLE_WEIGHTS[:, None, None] * weight * column.likelihood(correction_db)
    weight /= _total(weight)

    by_cell = weight.sum(axis=0)
    mean_pia, at_bottom = _total(by_cell * pia), correction_db[-1]
    low, high = (_quantile(edges, by_cell, level) for level in (0.05, 0.95))
    mean_at_bottom = _total(weight * at_bottom)
    # From the mean absolute deviation, which a thin far tail does not rule as it would the variance.
    error = (
        _DEVIATION_PER_ABSOLUTE * _total(weight * np.abs(at_bottom - mean_at_bottom)) / np.maximum(mean_at_bottom, 1e-6)
    )
    # Weighted by the PIA, so that the mean PIA with this unevenness gives the mean of Ze − Zm at the surface.
    mean_unevenness = _total(weight * pia * unevenness[:, None]) / mean_pia
    return Solution(mean_pia, np.minimum(low, mean_pia), np.maximum(high, mean_pia), mean_unevenness, error)


def _cell_edges(library: Estimate, echo: SurfaceEcho) -> Array:
    """Ascending PIAs in dB, (edge, profile): dense where the library or SRT points, and none under a lower bound."""
    log_median, below, above = _log_shape(library)
    around_library = np.exp(np.minimum(log_median + _LIBRARY_EDGES * np.where(_LIBRARY_EDGES < 0, below, above), 10))
    around_srt = np.nan_to_num(echo.pia) + _SRT_EDGES * echo.scale_db
    edges = np.concatenate([around_library, around_srt, _FIXED_EDGES_DB.repeat(len(log_median), axis=1)])
    least = np.minimum(np.fmax(around_library[0], echo.least_pia), 0.9 * MAX_PIA_DB)
    return np.sort(np.clip(edges, least, MAX_PIA_DB), axis=0)


def _log_shape(library: Estimate) -> tuple[Array, Array, Array]:
    """The library's interval as Student's t in ln PIA: its median, and its scale below and above."""
    mean, low, high = np.log(library)
    # The median of a log-normal lies σ²/2 below the logarithm of its mean.
    median = np.clip(mean - ((high - low) / (2 * Z_90)) ** 2 / 2, (3 * low + high) / 4, (low + 3 * high) / 4)
    below, above = (np.maximum(reach, 1e-3) / student_t.T_90 for reach in (median - low, high - median))
    return median, below, above


def _library_prior(library: Estimate, edges: Array, pia: Array, beta: Array) -> Array:
    """The probability of each cell, (cell, profile), whose middle is `pia`."""
    log_median, below, above = _log_shape(library)
    offset = np.log(pia) - log_median
    scale = np.where(offset < 0, below, above)
    probability = student_t.density(offset / scale) * np.diff(np.log(edges), axis=0) / scale
    # HB has ε·ζ = 1 − 10^(−β·PIA/10). In light rain, many times the PIA needs an impossible ε. In heavy rain ζ has
    # saturated, and any PIA fits with nearly the same ε. So this cuts the tail in the one and keeps it in the other.
    per_db = beta * -NEPER_PER_DB
    epsilon_ratio = np.expm1(per_db * pia) / np.expm1(per_db * library.high)
    prior: Array = probability / (1 + (epsilon_ratio / _EPSILON_REACH) ** 16)
    return prior


def _total(values: Array) -> Array:
    """The sum over all axes but the last. It adds in one order however many profiles there are, unlike `sum`."""
    rows = values.reshape(-1, values.shape[-1])
    total: Array = rows.sum(axis=0) if rows.shape[1] > 1 else np.cumsum(rows, axis=0)[-1]
    return total


def _quantile(edges: Array, weight: Array, level: float) -> Array:
    """The PIA, (profile,), below which `level` of the `weight`, (cell, profile), lies."""
    above_cell = np.cumsum(weight, axis=0) - level
    share_above = np.clip(above_cell / np.maximum(weight, 1e-30), 0, 1)
    quantile: Array = edges[-1] - _total(np.diff(edges, axis=0) * share_above)
    return quantile
