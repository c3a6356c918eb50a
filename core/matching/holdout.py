"""Keep a profile from its own neighbourhood when it is tested against its own granule's standards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array

NEIGHBOURHOOD_SCANS = 8
"""Rays this close along one granule's track are near copies, so they may not vouch for each other."""


@dataclass(frozen=True)
class ScanIds:
    """For each profile, its granule's number among a library's sources, and its scan: both (profile,)."""

    source: Array
    scan: Array

    def __getitem__(self, rows: Array) -> "ScanIds":
        return ScanIds(self.source[rows], self.scan[rows])

    def is_apart(self, rows: Array | int, source: Array, scan: Array) -> Array:
        """Whether each standard, at `source` and `scan`, is far from its profile in `rows`. All are (pair,)."""
        apart: Array = (self.source[rows] != source) | (np.abs(self.scan[rows] - scan) > NEIGHBOURHOOD_SCANS)
        return apart


def held_out(scan_ids: ScanIds | None, sample: Array) -> Iterator[tuple[Array | slice, Array]]:
    """Group profiles by what they may learn from: yields their rows, and that part of `sample`.

    `sample` is (record,), of any dtype with a `source` and a `scan`.
    """
    if scan_ids is None:
        yield slice(None), sample
        return
    for source in np.unique(scan_ids.source):
        rows = np.flatnonzero(scan_ids.source == source)
        own = np.sort(sample["scan"][sample["source"] == source])
        first = np.searchsorted(own, scan_ids.scan[rows] - NEIGHBOURHOOD_SCANS)
        last = np.searchsorted(own, scan_ids.scan[rows] + NEIGHBOURHOOD_SCANS, side="right")
        excluded = np.where(last > first, first * (len(own) + 1) + last, 0)
        for group in (rows[excluded == value] for value in np.unique(excluded)):
            yield group, sample[scan_ids.is_apart(group[0], sample["source"], sample["scan"])]
