"""Exact search for the paper's matcher. Whatever the index does not rule out is compared at every bin."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching import envelope, prefilter
from kustream.core.matching.envelope_index import (
    BOX,
    OUTLINE,
    box_limits,
    boxes_meet,
    none_in_row,
    outlines_fit,
    slots_meeting,
    windows,
)
from kustream.core.matching.kdtree import Forest
from kustream.core.profiles import BINS, Profiles
from kustream.core.standards import Standards

Allowed: TypeAlias = Callable[[Array, Array], Array]
"""Given queries and rows of standards, says which pairs may match."""

WINDOW = 16
"""Bins compared in one step. Stored columns end with this much padding."""

_LEAVES_AT_ONCE = 1024
_PAIRS_AT_ONCE = 4096
_FIRST_BINS = np.tri(WINDOW + 1, WINDOW, -1, dtype=bool)
"""Row n marks the first n bins of a window."""


@dataclass
class _Pairs:
    """Queries and standards that are still within reach of each other."""

    own_start: Array
    standard_start: Array
    shared_bins: Array


class EnvelopeSearch:
    """The best standard so far for each profile, over any number of `add` calls.

    `standard` is -1 where none matches. `score` is max|ΔZm|/δ; the lowest wins, then the earliest standard.
    Both are (profile,), as `beta` is.
    """

    def __init__(self, profiles: Profiles, beta: Array, tolerance: float) -> None:
        self.standard = np.full(len(profiles), -1, np.int64)
        self.score = np.full(len(profiles), np.inf)
        self._beta, self._tolerance = beta, tolerance
        self._geometry = envelope.geometry(profiles)
        self._columns = np.append(envelope.levels(profiles.zm), np.zeros(WINDOW, np.int16))
        self._start = np.arange(len(profiles)) * BINS + profiles.top_bin
        self._clean_bins = profiles.clean_bin - profiles.top_bin + 1
        self._probes = [s.probe(self._columns, self._start, self._clean_bins, self._geometry) for s in (BOX, OUTLINE)]
        self._widest = envelope.widest_delta(beta, tolerance) * envelope.LEVELS_PER_DB
        self._reach = np.empty(len(profiles), np.int16)
        self._limits = np.empty((len(profiles), 2), np.uint64)
        self._low, self._high = np.empty((2, len(profiles), OUTLINE.bins), np.uint8)

    def add(self, standards: Standards, index: Forest, outlines: Array, first_id: int, allowed: Allowed | None) -> None:
        """Search more standards, numbered from `first_id`. `index` and `outlines`, (slot, 32), are their index."""
        if prefilter.compiled and allowed is None:
            self._add_compiled(standards, index, outlines, first_id)
            return
        self._set_bounds(np.arange(len(self.score)))
        for query, slot in self._candidates(index, outlines):
            row = index.row.take(slot).astype(np.intp)
            if allowed is not None:
                kept = allowed(query, row)
                query, row = query[kept], row[kept]
            self._compare(standards, query, row, first_id)

    def _add_compiled(self, standards: Standards, index: Forest, outlines: Array, first_id: int) -> None:
        own, roots = index.roots(self._geometry)
        queries = np.zeros(len(own), prefilter.QUERY)
        queries["root"], queries["reach"] = roots, self._reach_of(own)
        queries["start"], queries["clean_bins"] = self._start[own], self._clean_bins[own]
        for name, (level, is_clean) in zip(("box", "outline"), self._probes, strict=True):
            queries[name] = np.where(is_clean, level, -1).take(own, axis=0)
        for pairs in prefilter.close_pairs(
            queries, self._columns, self._beta[own], self._tolerance, standards, index, outlines
        ):
            self._keep_best(
                standards, own.take(pairs["query"]), pairs["row"].astype(np.intp), pairs["largest"], first_id
            )

    def _candidates(self, index: Forest, outlines: Array) -> Iterator[Array]:
        """(query, slot) pairs that both sketches allow: sifted in pieces that fit the cache, yielded in larger ones."""
        found: list[Array] = []
        for queries, leaves in index.leaves(*index.roots(self._geometry), self._reaches):
            # Interleaved pieces give each query an early match, which narrows its search in the rest.
            pieces = -(-len(queries) // _LEAVES_AT_ONCE)
            for piece in range(pieces):
                query, leaf = queries[piece::pieces], leaves[piece::pieces]
                pair, slot = slots_meeting(index, leaf, self._limits.take(query, axis=0))
                query = query.take(pair)
                bounds = self._low.take(query, axis=0), self._high.take(query, axis=0)
                near = np.flatnonzero(outlines_fit(outlines.take(slot, axis=0), *bounds))
                found.append(np.stack([query.take(near), slot.take(near)]))
                if sum(pairs.shape[1] for pairs in found) >= _PAIRS_AT_ONCE:
                    yield np.hstack(found)
                    found = []
        if found:
            yield np.hstack(found)

    def _reaches(self, query: Array, boxes: Array) -> Array:
        return boxes_meet(self._limits.take(query, axis=0), boxes)

    def _reach_of(self, query: Array) -> Array:
        """In levels. No standard further away than this can beat a query's best score."""
        reach: Array = np.minimum(self.score[query], 1) * self._widest[query] + 1
        return np.minimum(reach, 100 * envelope.LEVELS_PER_DB).astype(np.int16)

    def _set_bounds(self, query: Array) -> None:
        self._reach[query] = self._reach_of(query)
        box, outline = ((level[query], is_clean[query], self._reach[query, None]) for level, is_clean in self._probes)
        self._limits[query] = box_limits(*BOX.bounds(*box))
        self._low[query], self._high[query] = OUTLINE.bounds(*outline)

    def _compare(self, standards: Standards, query: Array, row: Array, first_id: int) -> None:
        records = standards.records
        shared_bins = np.minimum(self._clean_bins.take(query), records["clean_bins"][row])
        pairs = _Pairs(self._start.take(query), records["column_start"][row], shared_bins)
        largest = np.zeros((len(query), WINDOW), np.int16)
        for offset in range(0, int(shared_bins.max(initial=0)), WINDOW):
            np.maximum(largest, self._differences(standards, pairs, offset), out=largest)
        kept = np.flatnonzero(none_in_row(largest > self._reach.take(query)[:, None]))
        self._set_bounds(self._keep_best(standards, query[kept], row[kept], largest[kept].max(axis=1), first_id))

    def _differences(self, standards: Standards, pairs: _Pairs, offset: int) -> Array:
        """|ΔZm| in levels over one window of each pair; 0 past the bins that are clean in both."""
        skip = np.minimum(pairs.shared_bins, offset)
        difference: Array = windows(self._columns, pairs.own_start + skip, WINDOW)
        difference -= windows(standards.columns, pairs.standard_start + skip, WINDOW)
        np.abs(difference, out=difference)
        difference *= _FIRST_BINS.take(np.minimum(pairs.shared_bins - skip, WINDOW), axis=0)
        return difference

    def _keep_best(self, standards: Standards, query: Array, row: Array, largest: Array, first_id: int) -> Array:
        """`largest` is each pair's max|ΔZm| in levels. Returns the queries whose score has improved."""
        delta, _, _ = envelope.edges(standards.records["pia"][row], self._beta[query], self._tolerance)
        score, standard = largest / envelope.LEVELS_PER_DB / delta, row + first_id
        lowest = np.minimum(self.score, 1)
        np.minimum.at(lowest, query, score)
        leads = score == lowest.take(query)
        query, standard = query[leads], standard[leads]
        improved = np.flatnonzero(np.bincount(query[lowest[query] < self.score[query]]))
        self.score[improved], self.standard[improved] = lowest[improved], np.iinfo(np.int64).max
        np.minimum.at(self.standard, query, standard)
        return improved
