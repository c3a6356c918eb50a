"""Keep an observation out of a library that already has it from another granule."""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.duplicates import OBSERVATION_KEY, SAME_TIME_MS, is_duplicate, observation_keys
from kustream.core.standards import Standards
from kustream.library_store.intake import GranuleStandards
from kustream.library_store.library import Library


class Overlaps:
    """Only sources whose times overlap are compared, so an append reads almost nothing of a large library."""

    def __init__(self, base: Library | None) -> None:
        self._base = base
        self._spans = base.sources[["start_ms", "stop_ms"]].tolist() if base else []
        self._first_ids = np.cumsum([0, *(base.sources["standards"] if base else ())])
        self._added: dict[int, Array] = {}

    def admit(self, source: GranuleStandards) -> Standards:
        """Those of its standards that are new. From now on they are known."""
        start, stop = source.entry[["start_ms", "stop_ms"]].item()
        near = [
            self._observation_keys(number)
            for number, (first, last) in enumerate(self._spans)
            if first - SAME_TIME_MS <= stop and last + SAME_TIME_MS >= start and first <= last
        ]
        standards = source.standards
        if near:
            standards = standards[~is_duplicate(observation_keys(standards), np.concatenate(near))]
        self._added[len(self._spans)] = observation_keys(standards)
        self._spans.append((start, stop))
        return standards

    def _observation_keys(self, number: int) -> Array:
        if number in self._added or not self._base:
            return self._added[number]
        pieces = self._base.index.pieces(np.arange(*self._first_ids[number : number + 2]))
        return np.concatenate([np.empty(0, OBSERVATION_KEY), *(observation_keys(standards) for standards, _ in pieces)])
