"""Two cheap sketches of a column that rule standards out of the envelope search, and never one that could match.

The box holds 8 bins at 0.3 dB in two 64-bit words, and is what the trees are built on.
The outline holds 32 bins at a quarter of a dB, and is stored in tree order, so reading it misses no cache.
Which bins they hold depends only on the geometry, which a match must share. Both are part of the library's format.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kustream.core.arrays import Array
from kustream.core.matching import envelope
from kustream.core.matching.kdtree import LEAF_SIZE, Forest, build_forest
from kustream.core.standards import Standards

_HIGH_BITS = np.uint64(0x8080808080808080)
_BOTH_WORDS = 0x0101
_CLUTTERED = 255


@dataclass(frozen=True)
class Sketch:
    bins: int
    levels_per_step: int
    top_step: int
    clutter_bins: int
    """How many bins above the surface to leave out. A cluttered bin is never compared, so it rules nothing out."""

    def probe(self, columns: Array, start: Array, clean_bins: Array, geometry: Array) -> tuple[Array, Array]:
        """The levels (0.01 dB) at this sketch's bins, and which of those are clean: both (row, sketch bin).

        `columns` holds all rows' levels end to end. `start`, `clean_bins` and `geometry` are (row,).
        """
        depth = np.maximum(envelope.column_bins(geometry) - self.clutter_bins, self.bins)
        offset = (depth[:, None] * np.arange(1, self.bins + 1, dtype=np.int32)) // self.bins - 1
        is_clean = offset < clean_bins[:, None]
        return columns.take(start[:, None] + offset * is_clean), is_clean

    def steps(self, level: Array, is_clean: Array, where_cluttered: int) -> Array:
        """Levels (0.01 dB) as bytes in this sketch's coarser steps. All arrays are (row, sketch bin)."""
        step = np.clip(level // self.levels_per_step, 0, self.top_step).astype(np.uint8)
        return np.where(is_clean, step, np.uint8(where_cluttered))

    def bounds(self, level: Array, is_clean: Array, reach: Array | int) -> tuple[Array, Array]:
        """The lowest and highest step, each (row, sketch bin), within `reach` levels of 0.01 dB, (row, 1)."""
        return self.steps(level - reach, is_clean, 0), self.steps(level + reach, is_clean, self.top_step)


BOX = Sketch(bins=8, levels_per_step=30, top_step=127, clutter_bins=17)
OUTLINE = Sketch(bins=32, levels_per_step=25, top_step=_CLUTTERED - 1, clutter_bins=8)


def build_index(pieces: Callable[[], Iterable[Standards]]) -> tuple[Forest, Array]:
    """One tree per geometry, and the outline of each slot, (slot, 32). `pieces` runs over the standards, twice."""
    entries = ((piece.records["geometry"].copy(), np.hstack(BOX.bounds(*_probe(BOX, piece), 0))) for piece in pieces())
    forest = build_forest(entries, boxes=True)
    slot = np.empty_like(forest.row)
    slot[forest.row] = np.arange(len(slot), dtype=slot.dtype)
    outlines, done = np.empty((len(slot), OUTLINE.bins), np.uint8), 0
    for piece in pieces():
        outlines[slot[done : done + len(piece.records)]] = OUTLINE.steps(*_probe(OUTLINE, piece), _CLUTTERED)
        done += len(piece.records)
    # High corners are stored mirrored, so that one subtraction tests both. Padding lets any leaf be read at full size.
    for boxes in (forest.box, forest.item):
        boxes[:, BOX.bins :] ^= BOX.top_step
    return replace(forest, item=np.pad(forest.item, ((0, LEAF_SIZE), (0, 0)))), outlines


def _probe(sketch: Sketch, piece: Standards) -> tuple[Array, Array]:
    records = piece.records
    return sketch.probe(piece.columns, records["column_start"], records["clean_bins"], records["geometry"])


def box_limits(low: Array, high: Array) -> Array:
    """The most that each byte of a stored box may be, with the high bits set: (query, 2) words of 64 bits.

    `low` and `high` are the query's box, each (query, 8) in steps.
    """
    return np.hstack([high, low ^ BOX.top_step]).view(np.uint64) | _HIGH_BITS


def boxes_meet(limits: Array, boxes: Array) -> Array:
    """Whether stored boxes, (pair, 16) bytes, meet the queries' `box_limits`, (pair, 2). The result is (pair,).

    A byte's high bit survives the subtraction where its limit holds.
    """
    left = limits - boxes.view(np.uint64)
    left &= _HIGH_BITS
    meets: Array = (left == _HIGH_BITS).view(np.uint16).ravel() == _BOTH_WORDS
    return meets


def slots_meeting(forest: Forest, leaf: Array, limits: Array) -> tuple[Array, Array]:
    """The slots of each leaf whose boxes meet its query's, as two arrays of (hit,): pair in `leaf`, and slot.

    `leaf` is (pair,), and `limits` is (pair, 2), from `box_limits`.
    """
    start, stop = forest.span.take(leaf, axis=0).T
    blocks = windows(forest.item.ravel(), start.astype(np.intp) * 2 * BOX.bins, LEAF_SIZE * 2 * BOX.bins)
    meeting = np.flatnonzero(boxes_meet(limits.repeat(LEAF_SIZE, axis=0).ravel(), blocks.ravel()))
    pair = meeting // LEAF_SIZE
    slot = meeting + (start - np.arange(len(leaf)) * LEAF_SIZE).take(pair)
    inside = np.flatnonzero(slot < stop.take(pair))
    return pair.take(inside), slot.take(inside)


def windows(values: Array, start: Array, length: int) -> Array:
    """`length` values from each `start`, (row,), of the flat array `values`: (row, length).

    Gathering each row as one opaque value is several times faster than indexing.
    """
    opaque = sliding_window_view(values, length).view(f"V{length * values.itemsize}")[:, 0]
    gathered: Array = opaque[start].view(values.dtype).reshape(-1, length)
    return gathered


def outlines_fit(outlines: Array, low: Array, high: Array) -> Array:
    """Whether every clean bin lies within the bounds, (pair,). The arguments are (pair, 32), in steps."""
    outside = outlines > high
    outside &= outlines != _CLUTTERED
    outside |= outlines < low
    return none_in_row(outside)


def none_in_row(flags: Array) -> Array:
    """`~flags.any(axis=1)`, (row,), for `flags` of (row, a multiple of 8). It is several times as fast."""
    words = flags.view(np.uint64)
    merged = words[:, 0].copy()
    for column in range(1, words.shape[1]):
        merged |= words[:, column]
    clear: Array = merged == 0
    return clear
