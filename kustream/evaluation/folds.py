"""What a test profile may learn from: the whole library, or in cross-validation all but its neighbourhood."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.holdout import NEIGHBOURHOOD_SCANS
from kustream.core.matching.model import Model
from kustream.library_store.library import Library

SAMPLE_STANDARDS = 8192
"""The baselines and the smaller libraries of the growth curve learn from an even sample of this many."""

_DRAWS = 8
_TRAINING_RECORDS_PER_GRANULE = 200_000
_LEAST_SIZE = 30


@dataclass(frozen=True)
class Fold:
    model: Model
    smaller: dict[int, tuple[Model, Array]]
    """By size, a model of that many standards drawn at random, and those standards."""


class TrainingData:
    """The library's training set, unpacked once for all granules."""

    def __init__(self, library: Library, *, cross_validate: bool) -> None:
        self.library, self.model = library, library.model
        self.sample = library.index.training_set(library.index.evenly(SAMPLE_STANDARDS))
        self.training_set = library.index.training_set() if cross_validate else self.sample[:0]
        sizes = (_LEAST_SIZE * 10**power * step // 3 for power in range(3) for step in (3, 10))
        self.sizes = [size for size in sizes if 2 * size <= len(library) and size < SAMPLE_STANDARDS]


class Folds:
    """One granule's raining scans in stretches, each with its own `Fold`. `source` is its number in the library.

    Each stretch costs a new model. In a small library a stretch is one scan; in a large one, up to the whole granule.
    """

    def __init__(self, training: TrainingData, scans: Array, source: int | None) -> None:
        scans = np.unique(scans)
        count = _DRAWS if source is None else max(1, _TRAINING_RECORDS_PER_GRANULE // len(training.training_set))
        self._stretches = np.array_split(scans, min(count, len(scans))) if len(scans) else []
        self._training, self._source = training, source
        self._folds: dict[int, Fold] = {}

    def split(self, scan: Array) -> Iterator[tuple[Array | slice, Fold]]:
        """The rows in each stretch, with its fold. `scan` ascends. There is always at least one, which may be empty."""
        if not len(scan):
            yield slice(None), Fold(self._training.model, {})
        for number, stretch in enumerate(self._stretches):
            if len(rows := np.flatnonzero((scan >= stretch[0]) & (scan <= stretch[-1]))):
                if number not in self._folds:
                    self._folds[number] = self._learn(stretch)
                yield rows, self._folds[number]

    def _learn(self, stretch: Array) -> Fold:
        def apart(training_set: Array) -> Array:
            first, last = stretch[0] - NEIGHBOURHOOD_SCANS, stretch[-1] + NEIGHBOURHOOD_SCANS
            is_near = (
                (training_set["source"] == self._source)
                & (training_set["scan"] >= first)
                & (training_set["scan"] <= last)
            )
            kept: Array = training_set[~is_near]
            return kept

        training, sample = self._training, apart(self._training.sample)
        # Each stretch draws its own smaller libraries, so the curve does not hang on one lucky draw.
        order = np.random.default_rng(int(stretch[0])).permutation(len(sample))
        drawn = {size: sample[np.sort(order[:size])] for size in training.sizes}
        smaller = {size: (Model.learn(own, calibrate=False), own) for size, own in drawn.items()}
        return Fold(training.model if self._source is None else Model.learn(apart(training.training_set)), smaller)
