"""A forest of k-d trees, one per group, held in flat arrays so that it can be memory-mapped.

The trees of SciPy and scikit-learn live in each process's own memory, which is why this one is written out.
Queries walk it together, a level at a time, so that NumPy does the looping.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array

LEAF_SIZE = 32
"""Part of the library's format."""
_BUILD_ITEMS = 1 << 18
_FRONTIER_PAIRS = 1 << 15


@dataclass(frozen=True)
class Forest:
    """Trees over items that are points or boxes. A box is one row: its low corner, then its high corner."""

    groups: Array
    """(tree, 2): the group, ascending, and its root node."""
    child: Array
    """Per node: the first of its two adjacent children, or -1 for a leaf."""
    span: Array
    """(node, 2): the slots under it, as start and stop."""
    box: Array
    """Per node: the box around everything under it."""
    row: Array
    """Per slot: the item's row in the input."""
    item: Array
    """Per slot: the point or box."""

    def roots(self, group: Array) -> tuple[Array, Array]:
        """Given each query's group, (query,): the queries whose group has a tree, and their roots, both (found,)."""
        if not len(self.groups):
            return np.empty(0, np.intp), np.empty(0, np.intp)
        tree = np.minimum(np.searchsorted(self.groups[:, 0], group), len(self.groups) - 1)
        query = np.flatnonzero(self.groups[tree, 0] == group)
        query = query[np.argsort(tree[query], kind="stable")]  # Queries of one tree then share its pages in the cache.
        return query, self.groups[tree[query], 1]

    def leaves(
        self, query: Array, node: Array, reaches: Callable[[Array, Array], Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (query, leaf) pairs under the given nodes, as two arrays of (pair,) and of bounded size.

        `query` and `node` are (pair,). `reaches(query, boxes)` prunes the walk, and may grow stricter between pieces.
        """
        stack = [(query, node)]
        while stack:
            query, node = stack.pop()
            found: list[tuple[Array, Array]] = []
            while len(query) and sum(len(part) for part, _ in found) < _FRONTIER_PAIRS:
                if len(query) > _FRONTIER_PAIRS:
                    half = len(query) // 2
                    stack.append((query[half:], node[half:]))
                    query, node = query[:half], node[:half]
                kept = np.flatnonzero(reaches(query, self.box.take(node, axis=0)))
                query, node = query.take(kept), node.take(kept)
                child = self.child.take(node)
                is_leaf = child < 0
                if is_leaf.any():
                    found.append((query[is_leaf], node[is_leaf]))
                    query, child = query[~is_leaf], child[~is_leaf]
                query, node = query.repeat(2), child.astype(np.intp).repeat(2)
                node[1::2] += 1
            if len(query):
                stack.append((query, node))
            if found:
                yield np.concatenate([part for part, _ in found]), np.concatenate([part for _, part in found])

    def slots(self, query: Array, leaf: Array) -> tuple[Array, Array]:
        """Expand (query, leaf) pairs to (query, slot) pairs. Each is given as two arrays of (pair,)."""
        start, stop = self.span.take(leaf, axis=0).T
        return query.repeat(stop - start), ragged_range(start, stop - start)


def ragged_range(start: Array, count: Array) -> Array:
    """The ranges start[i] … start[i] + count[i], joined: (Σ count,) from two arrays of (range,)."""
    ends = np.cumsum(count, dtype=np.intp)
    joined: Array = np.arange(ends[-1] if len(ends) else 0) + np.repeat(start - (ends - count), count)
    return joined


def build_forest(pieces: Iterable[tuple[Array, Array]], *, boxes: bool = False) -> Forest:
    """Index items, given in pieces of groups, (item,), and points, (item, dimension).

    With `boxes` each item is a box instead, (item, 2·dimension).
    """
    group, item = map(np.concatenate, zip(*pieces, strict=True))
    row = np.argsort(group, kind="stable").astype(np.uint32)
    labels, starts = np.unique(group[row], return_index=True)
    bounds = np.append(starts, len(row))
    item = item.take(row, axis=0)
    dimensions = item.shape[1] // 2 if boxes else item.shape[1]

    roots = [np.empty(0, np.int64)]
    children, spans = [np.empty(0, np.int32)], [np.empty((0, 2), np.int32)]
    node_boxes = [np.empty((0, 2 * dimensions), item.dtype)]
    nodes = tree = 0
    while tree < len(labels):
        # A few trees at a time keep the working arrays small.
        stop = max(tree + 1, int(np.searchsorted(bounds, bounds[tree] + _BUILD_ITEMS, side="right")) - 1)
        span = np.column_stack([bounds[tree:stop], bounds[tree + 1 : stop + 1]])
        roots.append(nodes + np.arange(len(span)))
        while len(span):
            nodes += len(span)
            box, is_split = _split_level(span, row, item, dimensions)
            children.append(np.where(is_split, nodes + 2 * (np.cumsum(is_split) - 1), -1).astype(np.int32))
            spans.append(span.astype(np.int32))
            node_boxes.append(box)
            first, last = span[is_split].T
            middle = (first + last) // 2
            span = np.column_stack([first, middle, middle, last]).reshape(-1, 2)
        tree = stop
    groups = np.column_stack([labels.astype(np.int64), np.concatenate(roots)])
    return Forest(groups, np.concatenate(children), np.concatenate(spans), np.concatenate(node_boxes), row, item)


def _split_level(span: Array, row: Array, item: Array, dimensions: int) -> tuple[Array, Array]:
    """Sort each node's slots, in place, along its most varied dimension. Returns the boxes, and which nodes split."""
    count = span[:, 1] - span[:, 0]
    slot = ragged_range(span[:, 0], count)
    first = np.cumsum(count) - count
    values = np.ascontiguousarray(item.take(slot, axis=0).T)
    low, high = values[:dimensions], values[-dimensions:]
    box = np.concatenate([np.minimum.reduceat(low, first, axis=1), np.maximum.reduceat(high, first, axis=1)]).T
    is_split = count > LEAF_SIZE
    if is_split.any():
        spread = [_variance(along.astype(np.float64), first, count) for along in high]
        along = high[np.argmax(spread, axis=0).repeat(count), np.arange(len(slot))].astype(np.float64)
        along -= along.min()
        order = slot[np.argsort(along + (np.arange(len(span)) * (along.max() + 1)).repeat(count))]
        row[slot], item[slot] = row.take(order), item.take(order, axis=0)
    return np.ascontiguousarray(box), is_split


def _variance(values: Array, first: Array, count: Array) -> Array:
    variance: Array = np.add.reduceat(values**2, first) / count - (np.add.reduceat(values, first) / count) ** 2
    return variance
