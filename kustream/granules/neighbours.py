"""The 3 × 3 rays around each profile, which tell how evenly rain fills its beam."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.beam_filling import unevenness_among
from kustream.core.profiles import RAY_SLOTS

_LONGEST_STEP_MS = 1100
"""Scans are 700 ms apart, or up to a whole second if the milliseconds were dropped. More means a missing scan."""
_SCAN_STEPS, _RAY_STEPS = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)


@dataclass(frozen=True)
class SwathGrid:
    """What was observed, and where it rains, over land and ocean alike."""

    is_raining: Array
    """(scan, ray)."""
    is_good: Array
    """(scan,)."""
    time_ms: Array
    ray_numbers: Array
    """(ray,): each ray's number in the whole swath, of which a subset may have only every other."""


@dataclass(frozen=True)
class Neighbourhoods:
    """`scan` and `ray` list some profiles and all their raining neighbours, each once, in scan order."""

    scan: Array
    ray: Array
    rows: Array
    """(9, profile): each neighbour's row in that list, or -1 if it does not rain."""
    is_observed: Array
    """(9, profile): False past the swath's edge, in a bad scan, and across a missing scan or ray."""

    @classmethod
    def around(cls, scan: Array, ray: Array, grid: SwathGrid) -> Self:
        scans, rays = grid.is_raining.shape
        near_scan, near_ray = np.clip(scan + _SCAN_STEPS, 0, scans - 1), np.clip(ray + _RAY_STEPS, 0, rays - 1)
        is_observed = (near_scan - scan == _SCAN_STEPS) & (near_ray - ray == _RAY_STEPS) & grid.is_good[near_scan]
        is_observed &= np.abs(grid.time_ms[near_scan] - grid.time_ms[scan]) <= _LONGEST_STEP_MS
        is_observed &= np.abs(grid.ray_numbers[near_ray] - grid.ray_numbers[ray]) <= 1
        is_raining = is_observed & grid.is_raining[near_scan, near_ray]
        keys, found = np.unique((near_scan * RAY_SLOTS + near_ray)[is_raining], return_inverse=True)
        rows = np.full(is_raining.shape, -1)
        rows[is_raining] = found
        return cls(keys // RAY_SLOTS, keys % RAY_SLOTS, rows, is_observed)

    @property
    def own_rows(self) -> Array:
        """The profiles' own rows in the list, (profile,)."""
        middle: Array = self.rows[4]
        return middle

    def unevenness(self, peak_dbz: Array) -> Array:
        """c² around each profile, (profile,), from the strongest Zm of each ray in the list."""
        return unevenness_among(np.where(self.rows >= 0, peak_dbz[self.rows], np.nan), self.is_observed)
