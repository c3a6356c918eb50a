"""Keep an observation out of a library that already has it from another granule."""

import numpy as np

from kustream.core.matching.twins import SAME_TIME_MS, SIGHTING, has_twin, sightings
from kustream.core.profiles import Array
from kustream.core.standards import Standards
from kustream.library_store.intake import Source
from kustream.library_store.library import Library


class Overlaps:
    """Only sources whose times overlap are compared, so an append reads almost nothing of a large library."""

    def __init__(self, base: Library | None) -> None:
        self._base = base
        self._spans = base.sources[["start_ms", "stop_ms"]].tolist() if base else []
        self._first_ids = np.cumsum([0, *(base.sources["standards"] if base else ())])
        self._added: dict[int, Array] = {}

    def admit(self, source: Source) -> Standards:
        """Those of its standards that are new. From now on they are known."""
        start, stop = source.entry[["start_ms", "stop_ms"]].item()
        near = [
            self._sightings(number)
            for number, (first, last) in enumerate(self._spans)
            if first - SAME_TIME_MS <= stop and last + SAME_TIME_MS >= start and first <= last
        ]
        standards = source.standards
        if near:
            standards = standards[~has_twin(sightings(standards), np.concatenate(near))]
        self._added[len(self._spans)] = sightings(standards)
        self._spans.append((start, stop))
        return standards

    def _sightings(self, number: int) -> Array:
        if number in self._added or not self._base:
            return self._added[number]
        pieces = self._base.index.pieces(np.arange(*self._first_ids[number : number + 2]))
        return np.concatenate([np.empty(0, SIGHTING), *(sightings(standards) for standards, _ in pieces)])
