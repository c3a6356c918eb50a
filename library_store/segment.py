"""A segment: a run of standards with a search tree for each tier, in one part."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching import envelope_index, envelope_search, nearest_search
from kustream.core.matching.kdtree import Forest
from kustream.core.standards import RECORD, Standards
from kustream.legacy.libraries import unknown_positions
from kustream.library_store.manifest import Part
from kustream.library_store.parts import PartWriter, map_part

_STANDARDS = {"records": RECORD, "columns": "<i2"}
_TREE = {"groups": "<i8", "child": "<i4", "span": "<i4", "row": "<u4"}
_TREES = {"envelope": _TREE | {"box": "u1", "item": "u1"}, "nearest": _TREE | {"box": "<f4", "item": "<f4"}}
_PIECE_STANDARDS = 1 << 17

Run = Callable[[], Standards]
"""Maps some stored standards afresh. Dropping the result releases the pages that were read through it."""


@dataclass(frozen=True)
class Segment:
    first_id: int
    standards: Standards
    outlines: Array
    envelope_trees: Forest
    nearest_trees: Forest


def standard_count(part: Part) -> int:
    return part.arrays["records"].shape[0]


def map_standards(folder: Path, part: Part) -> Standards:
    return _standards(map_part(folder, part, _standard_dtypes(part)))


def _standard_dtypes(part: Part) -> dict[str, Any]:
    return _STANDARDS | ({"places": "<f4"} if "places" in part.arrays else {})


def _standards(arrays: dict[str, Array]) -> Standards:
    return Standards(
        arrays["records"], arrays["columns"], arrays.get("places", unknown_positions(len(arrays["records"])))
    )


def open_segment(folder: Path, part: Part, first_id: int) -> Segment:
    """Memory-map a segment whose standards are numbered from `first_id`."""
    dtypes = {f"{tier}.{name}": dtype for tier, tree in _TREES.items() for name, dtype in tree.items()}
    arrays = map_part(folder, part, _standard_dtypes(part) | dtypes | {"outlines": "u1"})
    forests = [Forest(**{name: arrays[f"{tier}.{name}"] for name in tree}) for tier, tree in _TREES.items()]
    return Segment(first_id, _standards(arrays), arrays["outlines"], *forests)


def write_segment(folder: Path, runs: Sequence[Run]) -> Part:
    """Join runs of standards into a new segment. They pass through in pieces; only the trees are built in memory."""
    writer = PartWriter(folder, "segment")
    writer.add("records", _renumbered(_pieces(runs)))
    writer.add("columns", _padded(_pieces(runs)))
    writer.add("places", (piece.positions for piece in _pieces(runs)))
    stored = [functools.partial(map_standards, folder, writer.part)]
    forest, outlines = envelope_index.build_index(lambda: _pieces(stored))
    writer.add("outlines", [outlines])
    _add_trees(writer, "envelope", forest)
    del forest, outlines
    _add_trees(writer, "nearest", nearest_search.build_index(_pieces(stored)))
    return writer.part


def _add_trees(writer: PartWriter, tier: str, forest: Forest) -> None:
    for name, dtype in _TREES[tier].items():
        writer.add(f"{tier}.{name}", [np.asarray(getattr(forest, name), dtype)])


def _pieces(runs: Sequence[Run]) -> Iterator[Standards]:
    """Some records at a time, with all the columns of their run."""
    for run in runs:
        for start in range(0, len(run().records), _PIECE_STANDARDS):
            standards = run()
            rows = slice(start, start + _PIECE_STANDARDS)
            yield Standards(standards.records[rows], standards.columns, standards.positions[rows])


def _renumbered(pieces: Iterator[Standards]) -> Iterator[Array]:
    written = 0
    for piece in pieces:
        records = piece.records.copy()
        records["column_start"] += written - records["column_start"][0]
        written += int(records["clean_bins"].sum())
        yield records


def _padded(pieces: Iterator[Standards]) -> Iterator[Array]:
    for piece in pieces:
        first, last = piece.records[0], piece.records[-1]
        yield piece.columns[first["column_start"] : last["column_start"] + last["clean_bins"]]
    yield np.zeros(envelope_search.WINDOW, np.int16)
