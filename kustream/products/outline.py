"""Work out where a granule's swath lies, for the product's attribute `swath_outline`.

The attribute is JSON text, which every netCDF tool keeps. It lists the unbroken stretches of good scans. A stretch is a
list of scans, about one in 50, and a scan is [latitude, longitude, latitude, longitude] of its first and last ray.
"""

import json

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.granules.granule import Granule
from kustream.plots.geometry import distance_km

_STEP_SCANS = 50
"""250 km. A straight line between two such scans stays within about 3 km of the swath's edge."""
_MAX_STRETCHES = 100
"""A granule with more gaps than this has its shortest ones bridged, which keeps the attribute small."""
_GAP_MS = 3000
"""Scans are 0.7 s apart. A longer wait than this means that scans are missing from the file."""
_MAX_SPEED_KM_S, _MAX_WIDTH_KM = 10, 400
"""The swath moves at 7 km/s and is 245 km wide. Positions that break these limits describe no swath."""


def swath_outline(granule: Granule) -> str:
    """The attribute's text. It lists no stretch if the granule has no good scan with a position."""
    times = granule.scan_times()
    time_ms = times.astype(np.int64)
    stretches = [_thinned(scans) for scans in _good_stretches(np.flatnonzero(~np.isnat(times)), time_ms)]
    if not stretches:
        return "[]"
    scans = np.concatenate(stretches)
    try:
        edges = _edge_positions(granule, scans)
    except GranuleError:  # Damage where it does not rain must not cost the user the product.
        return "[]"
    stretch_number = np.repeat(np.arange(len(stretches)), [len(stretch) for stretch in stretches])

    is_plausible = distance_km(*edges.T) < _MAX_WIDTH_KM
    edges, scans, stretch_number = edges[is_plausible], scans[is_plausible], stretch_number[is_plausible]
    seconds = np.diff(time_ms[scans]) / 1000 + 1  # Some files give whole seconds only.
    jumps = distance_km(*edges[:-1, :2].T, *edges[1:, :2].T) > _MAX_SPEED_KM_S * seconds
    starts = np.flatnonzero(jumps | (np.diff(stretch_number) > 0)) + 1
    parts = [part.round(2).tolist() for part in np.split(edges, starts) if len(part)]
    return json.dumps(parts, separators=(",", ":"))


def _good_stretches(good_scans: Array, time_ms: Array) -> list[Array]:
    """The good scans, split wherever scans are bad or missing."""
    wait_ms = np.abs(np.diff(time_ms[good_scans]))
    gaps = np.flatnonzero((np.diff(good_scans) > 1) | (wait_ms > _GAP_MS))
    longest = gaps[np.argsort(-wait_ms[gaps], kind="stable")[: _MAX_STRETCHES - 1]]
    return np.split(good_scans, np.sort(longest) + 1) if len(good_scans) else []


def _thinned(scans: Array) -> Array:
    return np.append(scans[:-1:_STEP_SCANS], scans[-1])


def _edge_positions(granule: Granule, scans: Array) -> Array:
    """Latitude and longitude of the first ray, then of the last, (scan, 4)."""
    scan, ray = np.repeat(scans, 2), np.tile([0, granule.rays - 1], len(scans))
    positions = np.column_stack([granule.values(name, scan, ray) for name in ("Latitude", "Longitude")])
    return positions.reshape(-1, 4).astype(float)
