"""Keep an observation out of a library that already has it from another granule."""

from collections import Counter

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.duplicates import OBSERVATION_KEY, SAME_TIME_MS, is_duplicate, observation_keys
from kustream.core.standards import Standards
from kustream.library_store.intake import GranuleStandards
from kustream.library_store.library import Library
from kustream.library_store.suitability import major_version


class Overlaps:
    """Only sources whose times overlap are compared, so an append reads almost nothing of a large library."""

    def __init__(self, base: Library | None) -> None:
        self._base = base
        self._spans = base.sources[["start_ms", "stop_ms"]].tolist() if base else []
        self._first_ids = np.cumsum([0, *(base.sources["standards"] if base else ())])
        self._versions = [_version(source) for source in base.sources] if base else []
        self._added: dict[int, Array] = {}
        self.left_out_by_version = Counter[str]()
        """How many standards were left out because an overlapping granule of another major version had them."""

    def admit(self, source: GranuleStandards) -> Standards:
        """Those of its standards that are new. From now on they are known."""
        start, stop = source.entry[["start_ms", "stop_ms"]].item()
        near = [
            number
            for number, (first, last) in enumerate(self._spans)
            if first - SAME_TIME_MS <= stop and last + SAME_TIME_MS >= start and first <= last
        ]
        standards, version = source.standards, _version(source.entry[0])
        if near:
            standards = standards[
                ~is_duplicate(
                    observation_keys(standards), np.concatenate([self._observation_keys(number) for number in near])
                )
            ]
        if any(self._versions[number] != version for number in near):
            self.left_out_by_version += Counter({version: len(source.standards.records) - len(standards.records)})
        self._versions.append(version)
        self._added[len(self._spans)] = observation_keys(standards)
        self._spans.append((start, stop))
        return standards

    def _observation_keys(self, number: int) -> Array:
        if number in self._added or not self._base:
            return self._added[number]
        pieces = self._base.index.pieces(np.arange(*self._first_ids[number : number + 2]))
        return np.concatenate([np.empty(0, OBSERVATION_KEY), *(observation_keys(standards) for standards, _ in pieces)])


def _version(source: np.void) -> str:
    return major_version(source["product_version"].decode(errors="ignore"))
