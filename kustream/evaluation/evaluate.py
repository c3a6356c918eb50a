"""Evaluate the method on granules, one at a time."""

import functools
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kustream.core.errors import GranuleError, KustreamError
from kustream.core.matching.matches import MatchSettings
from kustream.evaluation.folds import TrainingData
from kustream.evaluation.granule_scorer import GranuleScorer
from kustream.evaluation.running_totals import RunningTotals
from kustream.granules.opening import open_granule
from kustream.library_store.build import build_from
from kustream.library_store.intake import standards_of
from kustream.library_store.library import Library, open_library
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules


@dataclass
class Evaluation:
    library: Library
    settings: MatchSettings
    is_cross_validated: bool
    totals: RunningTotals = field(default_factory=RunningTotals)
    granules: list[str] = field(default_factory=list)
    versions: set[str] = field(default_factory=set)
    satellites: set[str] = field(default_factory=set)
    is_synthetic: bool = False
    in_library: list[str] = field(default_factory=list)
    """Test granules that the library holds, wholly or in part, with nothing to keep them from themselves."""
    failed: dict[Path, GranuleError] = field(default_factory=dict)


@dataclass(frozen=True)
class _Scored:
    entry: np.void
    is_synthetic: bool
    is_in_library: bool
    totals: RunningTotals


def evaluate_granules(granules: Granules, library: Library | None, settings: MatchSettings, *, jobs: int) -> Evaluation:
    """Score granules against a library, or with none by cross-validation on their own standards."""
    if library is not None:
        return _evaluate(granules, library, Evaluation(library, settings, False), jobs)
    with tempfile.TemporaryDirectory(prefix="kustream-") as folder:
        built = build_from(granules, folder, jobs=jobs)
        library, added = open_library(folder), set(built.added)
        evaluation = Evaluation(library, settings, True, failed=built.failed)
        return _evaluate(granules.only(e for e in granules.entries if e.path in added), library, evaluation, jobs)


def _evaluate(granules: Granules, library: Library, evaluation: Evaluation, jobs: int) -> Evaluation:
    seen = set()
    evaluation.is_synthetic = library.manifest.synthetic
    training = TrainingData(library, cross_validate=evaluation.is_cross_validated)
    work = functools.partial(
        _score, training=training, settings=evaluation.settings, hold_out=evaluation.is_cross_validated
    )
    for entry, scored in granules.map(work, jobs=jobs):
        if isinstance(scored, GranuleError):
            evaluation.failed[entry.path] = scored
        elif scored and scored.entry["digest"] not in seen:
            seen.add(scored.entry["digest"])
            evaluation.totals.merge(scored.totals)
            evaluation.granules.append(scored.entry["name"].decode(errors="ignore"))
            evaluation.versions.add(scored.entry["product_version"].decode(errors="ignore"))
            evaluation.satellites.add(scored.entry["satellite"].decode(errors="ignore"))
            evaluation.is_synthetic |= scored.is_synthetic
            if scored.is_in_library:
                evaluation.in_library.append(evaluation.granules[-1])
    if not evaluation.granules and not evaluation.failed:
        raise KustreamError(granules.nothing_found)
    if not evaluation.granules:
        path, error = next(iter(evaluation.failed.items()))
        raise KustreamError(f"no granule could be evaluated; the first was {path}: {error}")
    return evaluation


def _score(
    path: os.PathLike[str], listed: Entry, training: TrainingData, settings: MatchSettings, hold_out: bool
) -> _Scored:
    library = training.library
    with open_granule(path) as granule:
        granule.require_standards()
        entry, sources = standards_of(granule, path, library.manifest.coefficients).entry[0], library.sources
        own = int(np.flatnonzero(sources["digest"] == entry["digest"])[0]) if hold_out else None
        # A subset or another version of an orbit is the same rain, so go by time and not by name or content.
        overlaps = (sources["start_ms"] <= entry["stop_ms"]) & (sources["stop_ms"] >= entry["start_ms"])
        overlaps &= (sources["satellite"] == entry["satellite"]) & (sources["standards"] > 0)
        if own is not None:
            overlaps[own] = False
        totals = GranuleScorer(granule, training, settings, own).score()
        return _Scored(entry, granule.header.is_synthetic, bool(overlaps.any()), totals)
