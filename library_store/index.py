"""The standards of all segments as one numbered sequence."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.training_set import TRAINING_RECORD, make_training_set, thin
from kustream.core.standards import RECORD, Standards
from kustream.library_store.manifest import Part
from kustream.library_store.segment import Segment, open_segment, standard_count

_TRAINING_POOL = 1 << 18
_AT_ONCE = 4096


@dataclass(frozen=True)
class Index:
    """The standards that can be searched, numbered across segments."""

    segments: list[Segment]

    @classmethod
    def open(cls, folder: Path, parts: list[Part]) -> "Index":
        first_ids = np.cumsum([0, *map(standard_count, parts)]).tolist()
        return cls([open_segment(folder, part, first) for part, first in zip(parts, first_ids, strict=False)])

    def __len__(self) -> int:
        return sum(len(segment.standards.records) for segment in self.segments)

    def records(self, ids: Array) -> Array:
        """The records of the given standards, in the shape of `ids`; zeros for -1."""
        found = np.zeros(ids.shape, RECORD)
        # NumPy copies opaque rows far faster than structured ones.
        opaque = f"V{RECORD.itemsize}"
        for segment in self.segments:
            rows = ids - segment.first_id
            inside = (rows >= 0) & (rows < len(segment.standards.records))
            found.view(opaque)[inside] = segment.standards.records.view(opaque)[rows[inside]]
        return found

    def positions(self, ids: Array) -> Array:
        """Latitude and longitude of the given standards, ascending, (standard, 2). NaN where unknown."""
        return np.concatenate(
            [np.empty((0, 2), np.float32), *(standards.positions for standards, _ in self.pieces(ids))]
        )

    def evenly(self, count: int) -> Array:
        """The numbers of `count` evenly spaced standards; of all, in a smaller library."""
        return np.linspace(0, len(self) - 1, min(count, len(self))).astype(np.int64)

    def training_ids(self) -> Array:
        """The numbers of the standards that the library's model learns from."""
        pool = self.evenly(_TRAINING_POOL)
        chosen: Array = pool[thin(self.records(pool))]
        return chosen

    def training_set(self, ids: Array | None = None) -> Array:
        """The given standards, ascending, unpacked for learning. By default, those that its model learns from."""
        ids = self.training_ids() if ids is None else ids
        return np.concatenate(
            [np.empty(0, TRAINING_RECORD), *(make_training_set(*piece) for piece in self.pieces(ids))]
        )

    def pieces(self, ids: Array) -> Iterator[tuple[Standards, Array]]:
        """The given standards, ascending, a few at a time, each time with their numbers."""
        for segment in self.segments:
            stored = segment.standards
            own = ids[(ids >= segment.first_id) & (ids < segment.first_id + len(stored.records))]
            for start in range(0, len(own), _AT_ONCE):
                rows = own[start : start + _AT_ONCE] - segment.first_id
                yield Standards(stored.records[rows], stored.columns, stored.positions[rows]), rows + segment.first_id
