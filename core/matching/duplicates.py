"""Recognise one observation in two granules by when and where it was measured.

Nothing else identifies it: a subset renumbers its scans and rays, and reprocessing changes the values.
"""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.kdtree import ragged_range
from kustream.core.profiles import RAY_SLOTS
from kustream.core.standards import Standards

OBSERVATION_KEY = np.dtype([("key", "<i8"), ("position", "<f4", (2,)), ("geometry", "<i4")])
SAME_TIME_MS = 1000
"""A subset may have lost its milliseconds."""
SAME_POSITION_KM = 2.0
"""Under half the distance between footprints."""

_SAME_SCAN_MS = 300
"""Under half of the 700 ms between scans."""
_KM_PER_DEGREE = 111.2
"""On a sphere with the Earth's mean radius of 6,371 km."""


def observation_keys(standards: Standards) -> Array:
    """What identifies each standard, (standard,) of `OBSERVATION_KEY`."""
    seen = np.empty(len(standards.records), OBSERVATION_KEY)
    seen["key"], seen["position"], seen["geometry"] = (
        standards.records["key"],
        standards.positions,
        standards.records["geometry"],
    )
    return seen


def is_duplicate(new: Array, known: Array) -> Array:
    """Which of the `new` observations, (standard,), are among the `known`.

    Where a position is missing, the same scan with the same ray number or the same geometry has to do.
    """
    known = known[np.argsort(known["key"])]
    first = np.searchsorted(known["key"], new["key"] - (SAME_TIME_MS + 1) * RAY_SLOTS)
    count = np.searchsorted(known["key"], new["key"] + (SAME_TIME_MS + 1) * RAY_SLOTS) - first
    row = np.arange(len(new)).repeat(count)
    ours, theirs = new[row], known[ragged_range(first, count)]
    north, east = (ours["position"] - theirs["position"]).T
    distance_km = (
        np.hypot(north, ((east + 180) % 360 - 180) * np.cos(np.radians(ours["position"][:, 0]))) * _KM_PER_DEGREE
    )
    is_alike = ((ours["key"] - theirs["key"]) % RAY_SLOTS == 0) | (ours["geometry"] == theirs["geometry"])
    is_alike &= np.abs(ours["key"] - theirs["key"]) < _SAME_SCAN_MS * RAY_SLOTS
    is_same = np.where(np.isnan(distance_km), is_alike, distance_km < SAME_POSITION_KM)
    found: Array = np.bincount(row[is_same], minlength=len(new)) > 0
    return found


def is_first_observation(time_ms: Array, latitude: Array, longitude: Array, owner: Array) -> Array:
    """Which profiles of one satellite no granule with a lower `owner` number has too. All are (profile,).

    Positions are in degrees. They tell rays apart, since a subset numbers its rays anew.
    """
    order = np.argsort(time_ms, kind="stable")
    scan = np.empty(len(order), np.int64)
    scan[order] = np.cumsum(np.diff(time_ms[order], prepend=time_ms[order[:1]]) > _SAME_SCAN_MS)
    # Along a scan the latitude never turns back, so duplicates lie side by side in this order.
    order = np.lexsort((latitude, scan))
    east = ((np.diff(longitude[order]) + 180) % 360 - 180) * np.cos(np.radians(latitude[order][1:]))
    is_same = (np.diff(scan[order]) == 0) & (
        np.hypot(np.diff(latitude[order]), east) < SAME_POSITION_KM / _KM_PER_DEGREE
    )
    starts = np.flatnonzero(np.concatenate([[True], ~is_same])[: len(order)])
    is_first = np.empty(len(order), bool)
    is_first[order] = owner[order] == np.minimum.reduceat(owner[order], starts).repeat(np.diff([*starts, len(order)]))
    return is_first
