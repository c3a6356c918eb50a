"""Recognise one observation in two granules by when and where it was measured.

Nothing else lasts: a subset renumbers its scans and rays, and reprocessing changes the values.
"""

import numpy as np

from kustream.core.matching.kdtree import ragged_range
from kustream.core.profiles import RAY_SLOTS, Array
from kustream.core.standards import Standards

SIGHTING = np.dtype([("key", "<i8"), ("place", "<f4", (2,)), ("geometry", "<i4")])
SAME_TIME_MS = 1000
"""A subset may have lost its milliseconds."""
SAME_PLACE_KM = 2.0
"""Under half the distance between footprints."""

_SAME_SCAN_MS = 300
_KM_PER_DEGREE = 111.2


def sightings(standards: Standards) -> Array:
    """What identifies each standard, (standard,) of `SIGHTING`."""
    seen = np.empty(len(standards.records), SIGHTING)
    seen["key"], seen["place"], seen["geometry"] = (
        standards.records["key"],
        standards.places,
        standards.records["geometry"],
    )
    return seen


def has_twin(new: Array, known: Array) -> Array:
    """Which of the `new` sightings, (standard,), are among the `known`.

    Where a place is missing, the same scan with the same ray number or the same geometry has to do.
    """
    known = known[np.argsort(known["key"])]
    first = np.searchsorted(known["key"], new["key"] - (SAME_TIME_MS + 1) * RAY_SLOTS)
    count = np.searchsorted(known["key"], new["key"] + (SAME_TIME_MS + 1) * RAY_SLOTS) - first
    row = np.arange(len(new)).repeat(count)
    ours, theirs = new[row], known[ragged_range(first, count)]
    north, east = (ours["place"] - theirs["place"]).T
    distance_km = np.hypot(north, ((east + 180) % 360 - 180) * np.cos(np.radians(ours["place"][:, 0]))) * _KM_PER_DEGREE
    is_alike = ((ours["key"] - theirs["key"]) % RAY_SLOTS == 0) | (ours["geometry"] == theirs["geometry"])
    is_alike &= np.abs(ours["key"] - theirs["key"]) < _SAME_SCAN_MS * RAY_SLOTS
    is_twin = np.where(np.isnan(distance_km), is_alike, distance_km < SAME_PLACE_KM)
    found: Array = np.bincount(row[is_twin], minlength=len(new)) > 0
    return found


def first_sightings(time_ms: Array, latitude: Array, longitude: Array, owner: Array) -> Array:
    """Which profiles of one satellite no granule with a lower `owner` number has too. All are (profile,).

    Places are in degrees. They tell rays apart, since a subset numbers its rays anew.
    """
    order = np.argsort(time_ms, kind="stable")
    scan = np.empty(len(order), np.int64)
    scan[order] = np.cumsum(np.diff(time_ms[order], prepend=time_ms[order[:1]]) > _SAME_SCAN_MS)
    # Along a scan the latitude never turns back, so twins lie side by side in this order.
    order = np.lexsort((latitude, scan))
    east = ((np.diff(longitude[order]) + 180) % 360 - 180) * np.cos(np.radians(latitude[order][1:]))
    is_twin = (np.diff(scan[order]) == 0) & (np.hypot(np.diff(latitude[order]), east) < SAME_PLACE_KM / _KM_PER_DEGREE)
    starts = np.flatnonzero(np.concatenate([[True], ~is_twin])[: len(order)])
    is_first = np.empty(len(order), bool)
    is_first[order] = owner[order] == np.minimum.reduceat(owner[order], starts).repeat(np.diff([*starts, len(order)]))
    return is_first
