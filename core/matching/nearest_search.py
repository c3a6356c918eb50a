"""Exact search for each profile's closest standard of its own rain class."""

from collections.abc import Iterable

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.envelope_search import Allowed
from kustream.core.matching.kdtree import Forest, build_forest
from kustream.core.standards import FEATURES, Standards

_LEAVES_AT_ONCE = 4096


def build_index(pieces: Iterable[Standards]) -> Forest:
    """One tree per rain class, over points of (standard, 3): their `nearest.features`."""
    return build_forest((piece.records["rain_class"].copy(), piece.records["features"].copy()) for piece in pieces)


class NearestSearch:
    """The closest standard so far within each profile's `reach`, over any number of `add` calls.

    `standard` is (profile,), and -1 where there is none. Of two that are equally close, either may win.
    """

    def __init__(self, features: Array, rain_class: Array, reach: Array) -> None:
        self.standard = np.full(len(features), -1, np.int64)
        self._radius = np.minimum(reach**2, 1e30).astype(np.float32)
        """Squared, as every distance here is."""
        self._features, self._rain_class = np.ascontiguousarray(features.T), rain_class

    @property
    def distance(self) -> Array:
        """Distance in features (no unit) to each of `standard`, (profile,); NaN where there is none."""
        return np.where(self.standard >= 0, np.sqrt(self._radius), np.nan)

    def add(self, index: Forest, first_id: int, allowed: Allowed | None = None) -> None:
        """Search more standards, numbered from `first_id`."""
        query, root = index.roots(self._rain_class)
        # The leaf that a query falls in gives a small radius before the full walk starts.
        home = np.full(len(self._rain_class), -1)
        home[query] = self._descend(index, query, root)
        self._visit(index, query, home[query], first_id, allowed)
        for queries, leaves in index.leaves(query, root, self._reaches):
            away = leaves != home.take(queries)
            queries, leaves = queries[away], leaves[away]
            gap = self._gap(queries, index.box.take(leaves, axis=0))
            order = np.argsort(gap / self._radius.take(queries).clip(min=1e-30))
            for start in range(0, len(order), _LEAVES_AT_ONCE):
                piece = order[start : start + _LEAVES_AT_ONCE]
                piece = piece[gap[piece] < self._radius[queries[piece]]]
                self._visit(index, queries[piece], leaves[piece], first_id, allowed)

    def _gap(self, query: Array, boxes: Array) -> Array:
        """Squared distance from each query to its box, or to its point. `boxes` may have more axes in front."""
        total = np.zeros(boxes.shape[:-1], np.float32)
        for axis in range(FEATURES):
            own, closest = self._features[axis].take(query), boxes[..., axis]
            if boxes.shape[-1] > FEATURES:
                closest = np.minimum(np.maximum(own, closest), boxes[..., axis + FEATURES])
            step = own - closest
            step *= step
            total += step
        return total

    def _reaches(self, query: Array, boxes: Array) -> Array:
        reaches: Array = self._gap(query, boxes) < self._radius.take(query)
        return reaches

    def _descend(self, index: Forest, query: Array, root: Array) -> Array:
        node = root.copy()
        while len(inner := np.flatnonzero(index.child.take(node) >= 0)):
            left = index.child.take(node[inner])
            gaps = self._gap(query[inner], index.box.take([left, left + 1], axis=0))
            node[inner] = left + (gaps[1] < gaps[0])
        return node

    def _visit(self, index: Forest, query: Array, leaf: Array, first_id: int, allowed: Allowed | None) -> None:
        query, slot = index.slots(query, leaf)
        squared = self._gap(query, index.item.take(slot, axis=0))
        near = np.flatnonzero(squared < self._radius.take(query))
        if allowed is not None:
            near = near[allowed(query[near], index.row.take(slot[near]))]
        query, slot, squared = query.take(near), slot.take(near), squared.take(near)
        np.minimum.at(self._radius, query, squared)
        leads = squared == self._radius.take(query)
        self.standard[query[leads]] = index.row.take(slot[leads]).astype(np.int64) + first_id
