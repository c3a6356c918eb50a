"""Two cheap sketches of a column that rule standards out of the envelope search, and never one that could match.

The box holds 8 bins at half a dB in two 64-bit words, and is what the trees are built on.
The outline holds 32 bins at a quarter of a dB, and is stored in tree order, so reading it misses no cache.
Which bins they hold depends only on the geometry, which a match must share.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from kustream.core import envelope
from kustream.core.kdtree import Forest, build_forest
from kustream.core.profiles import Array
from kustream.core.standards import Standards

_HIGH_BITS = np.uint64(0x8080808080808080)
_CLUTTERED = 255


@dataclass(frozen=True)
class Sketch:
    bins: int
    levels_per_step: int
    top_step: int
    clutter_bins: int
    """How many bins above the surface to leave out. A cluttered bin is never compared, so it rules nothing out."""

    def probe(self, columns: Array, start: Array, clean_bins: Array, geometry: Array) -> tuple[Array, Array]:
        """The levels at this sketch's bins, and which of those are clean."""
        depth = np.maximum(envelope.column_bins(geometry) - self.clutter_bins, self.bins)
        offset = (depth[:, None] * np.arange(1, self.bins + 1, dtype=np.int32)) // self.bins - 1
        is_clean = offset < clean_bins[:, None]
        return columns.take(start[:, None] + offset * is_clean), is_clean

    def steps(self, level: Array, is_clean: Array, where_cluttered: int) -> Array:
        step = np.clip(level // self.levels_per_step, 0, self.top_step).astype(np.uint8)
        return np.where(is_clean, step, np.uint8(where_cluttered))

    def bounds(self, level: Array, is_clean: Array, reach: Array | int) -> tuple[Array, Array]:
        """The lowest and highest step within `reach` levels."""
        return self.steps(level - reach, is_clean, 0), self.steps(level + reach, is_clean, self.top_step)


BOX = Sketch(bins=8, levels_per_step=50, top_step=127, clutter_bins=20)
OUTLINE = Sketch(bins=32, levels_per_step=25, top_step=_CLUTTERED - 1, clutter_bins=8)


def build_index(pieces: Callable[[], Iterable[Standards]]) -> tuple[Forest, Array]:
    """One tree per geometry, and the outline of each of its slots. `pieces` runs over the standards, twice."""
    entries = ((piece.records["geometry"].copy(), np.hstack(BOX.bounds(*_probe(BOX, piece), 0))) for piece in pieces())
    forest = build_forest(entries, boxes=True)
    slot = np.empty_like(forest.row)
    slot[forest.row] = np.arange(len(slot), dtype=slot.dtype)
    outlines, done = np.empty((len(slot), OUTLINE.bins), np.uint8), 0
    for piece in pieces():
        outlines[slot[done : done + len(piece.records)]] = OUTLINE.steps(*_probe(OUTLINE, piece), _CLUTTERED)
        done += len(piece.records)
    return forest, outlines


def _probe(sketch: Sketch, piece: Standards) -> tuple[Array, Array]:
    records = piece.records
    return sketch.probe(piece.columns, records["column_start"], records["clean_bins"], records["geometry"])


def boxes_meet(first: Array, second: Array) -> Array:
    """Row by row. A byte's high bit survives the subtraction exactly where high ≥ low."""
    a, b = first.view(np.uint64), second.view(np.uint64)
    meets: Array = ((a[:, 1] | _HIGH_BITS) - b[:, 0]) & ((b[:, 1] | _HIGH_BITS) - a[:, 0]) & _HIGH_BITS == _HIGH_BITS
    return meets


def outlines_fit(outlines: Array, low: Array, high: Array) -> Array:
    """Row by row, whether every clean bin lies within the bounds."""
    outside = outlines > high
    outside &= outlines != _CLUTTERED
    outside |= outlines < low
    return none_in_row(outside)


def none_in_row(flags: Array) -> Array:
    """`~flags.any(axis=1)` for rows of a multiple of 8, several times as fast."""
    words = flags.view(np.uint64)
    merged = words[:, 0].copy()
    for column in range(1, words.shape[1]):
        merged |= words[:, column]
    clear: Array = merged == 0
    return clear
