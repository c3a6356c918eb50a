"""Exact search for the paper's matcher.

Eight bins of each column, at half-dB precision, form a box that fits two 64-bit words. The tree and the
boxes only rule standards out; whatever they let through is compared at every bin.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kustream.core import envelope
from kustream.core.kdtree import Forest, build_forest
from kustream.core.profiles import BINS, Array, Profiles
from kustream.core.standards import Standards

Allowed: TypeAlias = Callable[[Array, Array], Array]
"""Given queries and rows of standards, says which pairs may match."""

WINDOW = 16
"""Bins compared in one step. Stored columns end with this much padding."""

_PROBES = 8
_LEVELS_PER_STEP = 50
_TOP_STEP = 127
_HIGH_BITS = np.uint64(0x8080808080808080)
_DEEPEST_CLUTTER_BINS = 20
_LEAVES_AT_ONCE = 4096
_FIRST_BINS = np.tri(WINDOW + 1, WINDOW, -1, dtype=bool)
"""Row n marks the first n bins of a window."""


def build_index(pieces: Iterable[Standards]) -> Forest:
    """One tree per geometry."""
    return build_forest(map(_index_entries, pieces), boxes=True)


def _index_entries(piece: Standards) -> tuple[Array, Array]:
    records = piece.records
    probes = _probe(piece.columns, records["column_start"], records["clean_bins"], records["geometry"])
    return records["geometry"].copy(), _box(*probes, reach=0)


def _probe(columns: Array, start: Array, clean_bins: Array, geometry: Array) -> tuple[Array, Array]:
    """The levels at bins that the geometry alone fixes, mostly above any clutter, and which of them are clean."""
    depth = np.maximum(envelope.column_bins(geometry) - _DEEPEST_CLUTTER_BINS, _PROBES)
    offset = (depth[:, None] * np.arange(1, _PROBES + 1)) // _PROBES - 1
    is_clean = offset < clean_bins[:, None]
    return columns.take(start[:, None] + offset * is_clean), is_clean


def _box(level: Array, is_clean: Array, reach: Array | int) -> Array:
    """A cluttered bin is never compared, so it spans every level."""
    low = np.where(is_clean, (level - reach) // _LEVELS_PER_STEP, 0)
    high = np.where(is_clean, (level + reach) // _LEVELS_PER_STEP, _TOP_STEP)
    box: Array = np.clip(np.hstack([low, high]), 0, _TOP_STEP).astype(np.uint8)
    return box


def _overlap(first: Array, second: Array) -> Array:
    """Whether boxes meet. A byte's high bit survives the subtraction exactly where high ≥ low."""
    a, b = first.view(np.uint64), second.view(np.uint64)
    meets: Array = ((a[:, 1] | _HIGH_BITS) - b[:, 0]) & ((b[:, 1] | _HIGH_BITS) - a[:, 0]) & _HIGH_BITS == _HIGH_BITS
    return meets


@dataclass
class _Pairs:
    """Queries and standards that are still within reach of each other."""

    query: Array
    row: Array
    own_start: Array
    standard_start: Array
    shared_bins: Array

    def take(self, kept: Array) -> "_Pairs":
        return _Pairs(*(values.take(kept) for values in vars(self).values()))


class EnvelopeSearch:
    """The best standard so far for each profile, over any number of `add` calls.

    `standard` is -1 where none matches. `score` is max|ΔZm|/δ; the lowest wins, then the earliest standard.
    """

    def __init__(self, profiles: Profiles, beta: Array, tolerance: float) -> None:
        self.standard = np.full(len(profiles), -1, np.int64)
        self.score = np.full(len(profiles), np.inf)
        self._beta, self._tolerance = beta, tolerance
        self._geometry = envelope.geometry(profiles)
        self._columns = np.append(envelope.levels(profiles.zm), np.zeros(WINDOW, np.int16))
        self._start = np.arange(len(profiles)) * BINS + profiles.top_bin
        self._clean_bins = profiles.clean_bin - profiles.top_bin + 1
        self._probes = _probe(self._columns, self._start, self._clean_bins, self._geometry)
        self._widest = envelope.widest_delta(beta, tolerance) * envelope.LEVELS_PER_DB
        self._reach = np.empty(len(profiles), np.int16)
        self._boxes = np.empty((len(profiles), 2 * _PROBES), np.uint8)
        self._narrow(np.arange(len(profiles)))

    def add(self, standards: Standards, index: Forest, first_id: int, allowed: Allowed | None = None) -> None:
        """Search more standards, numbered from `first_id`."""
        for queries, leaves in index.leaves(*index.roots(self._geometry), self._reaches):
            # Interleaved pieces give every query an early match, which narrows its search in the rest.
            pieces = -(-len(queries) // _LEAVES_AT_ONCE)
            for piece in range(pieces):
                query, slot = index.slots(queries[piece::pieces], leaves[piece::pieces])
                near = np.flatnonzero(self._reaches(query, index.item.take(slot, axis=0)))
                query, row = query.take(near), index.row.take(slot.take(near)).astype(np.intp)
                if allowed is not None:
                    kept = allowed(query, row)
                    query, row = query[kept], row[kept]
                self._compare(standards, query, row, first_id)

    def _reaches(self, query: Array, boxes: Array) -> Array:
        return _overlap(self._boxes.take(query, axis=0), boxes)

    def _narrow(self, query: Array) -> None:
        """No standard further away than this can beat a query's best score."""
        reach = np.minimum(self.score[query], 1) * self._widest[query] + 1
        self._reach[query] = np.minimum(reach, 100 * envelope.LEVELS_PER_DB)
        level, is_clean = self._probes
        self._boxes[query] = _box(level[query], is_clean[query], self._reach[query, None])

    def _compare(self, standards: Standards, query: Array, row: Array, first_id: int) -> None:
        records = standards.records
        shared_bins = np.minimum(self._clean_bins.take(query), records["clean_bins"][row])
        pairs = _Pairs(query, row, self._start.take(query), records["column_start"][row], shared_bins)
        for offset in range(0, int(shared_bins.max(initial=0)), WINDOW):
            too_far = self._differences(standards, pairs, offset) > self._reach.take(pairs.query)[:, None]
            words = too_far.view(np.uint64)
            pairs = pairs.take(np.flatnonzero((words[:, 0] | words[:, 1]) == 0))
            if not len(pairs.query):
                return
        if not len(pairs.query):
            return
        largest = np.zeros((len(pairs.query), WINDOW), np.int16)
        for offset in range(0, int(pairs.shared_bins.max()), WINDOW):
            np.maximum(largest, self._differences(standards, pairs, offset), out=largest)
        delta, _, _ = envelope.edges(records["pia"][pairs.row], self._beta[pairs.query], self._tolerance)
        score = largest.max(axis=1) / envelope.LEVELS_PER_DB / delta
        self._keep_best(pairs.query, pairs.row + first_id, score)

    def _differences(self, standards: Standards, pairs: _Pairs, offset: int) -> Array:
        """|ΔZm| in levels over one window of each pair; 0 past the bins that are clean in both."""
        skip = np.minimum(pairs.shared_bins, offset)
        difference: Array = _windows(self._columns, pairs.own_start + skip)
        difference -= _windows(standards.columns, pairs.standard_start + skip)
        np.abs(difference, out=difference)
        difference *= _FIRST_BINS.take(np.minimum(pairs.shared_bins - skip, WINDOW), axis=0)
        return difference

    def _keep_best(self, query: Array, standard: Array, score: Array) -> None:
        order = np.lexsort((standard, score, query))
        best = order[np.unique(query[order], return_index=True)[1]]
        query, standard, score = query[best], standard[best], score[best]
        so_far = self.score[query]
        wins = (score <= 1) & ((score < so_far) | ((score == so_far) & (standard < self.standard[query])))
        self.standard[query[wins]], self.score[query[wins]] = standard[wins], score[wins]
        self._narrow(query[wins])


def _windows(columns: Array, start: Array) -> Array:
    """(len(start), WINDOW) levels. Gathering each window as one opaque value is several times faster than by rows."""
    opaque = sliding_window_view(columns, WINDOW).view(f"V{2 * WINDOW}")[:, 0]
    gathered: Array = opaque[start].view(np.int16).reshape(-1, WINDOW)
    return gathered
