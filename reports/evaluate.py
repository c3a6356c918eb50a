"""Evaluate the method on granules, one at a time."""

import functools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kustream.core.errors import GranuleError, KustreamError
from kustream.core.matching.matches import MatchSettings
from kustream.formats.granule.granule import open_granule
from kustream.library_store.build import build_library
from kustream.library_store.intake import describe_source
from kustream.library_store.library import Library, open_library
from kustream.reports.folds import Teacher
from kustream.reports.scorer import Scorer
from kustream.reports.tally import Tally
from kustream.system.isolation import map_isolated


@dataclass
class Evaluation:
    library: Library
    settings: MatchSettings
    is_cross_validated: bool
    tally: Tally = field(default_factory=Tally)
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
    tally: Tally


def evaluate_granules(
    paths: list[Path], library: Library | None, settings: MatchSettings, *, jobs: int, on_file: Callable[[], None]
) -> Evaluation:
    """Score granules against a library, or with none by cross-validation on their own standards."""
    if library is not None:
        return _evaluate(paths, library, Evaluation(library, settings, False), jobs, on_file)
    with tempfile.TemporaryDirectory(prefix="kustream-") as folder:
        built = build_library(paths, folder, jobs=jobs, on_file=lambda path, error: on_file())
        library = open_library(folder)
        evaluation = Evaluation(library, settings, True, failed=built.failed)
        return _evaluate(built.added, library, evaluation, jobs, on_file)


def _evaluate(
    paths: list[Path], library: Library, evaluation: Evaluation, jobs: int, on_file: Callable[[], None]
) -> Evaluation:
    seen = set()
    evaluation.is_synthetic = library.manifest.synthetic
    teacher = Teacher(library, cross_validate=evaluation.is_cross_validated)
    work = functools.partial(
        _score, teacher=teacher, settings=evaluation.settings, hold_out=evaluation.is_cross_validated
    )
    for path, scored in map_isolated(work, paths, jobs=jobs):
        on_file()
        if isinstance(scored, GranuleError):
            evaluation.failed[path] = scored
        elif scored.entry["digest"] not in seen:
            seen.add(scored.entry["digest"])
            evaluation.tally.merge(scored.tally)
            evaluation.granules.append(scored.entry["name"].decode(errors="ignore"))
            evaluation.versions.add(scored.entry["product_version"].decode(errors="ignore"))
            evaluation.satellites.add(scored.entry["satellite"].decode(errors="ignore"))
            evaluation.is_synthetic |= scored.is_synthetic
            if scored.is_in_library:
                evaluation.in_library.append(evaluation.granules[-1])
    if not evaluation.granules:
        path, error = next(iter(evaluation.failed.items()))
        raise KustreamError(f"no granule could be evaluated; the first was {path}: {error}")
    return evaluation


def _score(path: Path, teacher: Teacher, settings: MatchSettings, hold_out: bool) -> _Scored:
    library = teacher.library
    with open_granule(path) as granule:
        granule.require_standards()
        entry, sources = describe_source(granule, path, library.manifest.coefficients).entry[0], library.sources
        own = int(np.flatnonzero(sources["digest"] == entry["digest"])[0]) if hold_out else None
        # A subset or another version of an orbit is the same rain, so go by time and not by name or content.
        overlaps = (sources["start_ms"] <= entry["stop_ms"]) & (sources["stop_ms"] >= entry["start_ms"])
        overlaps &= (sources["satellite"] == entry["satellite"]) & (sources["standards"] > 0)
        if own is not None:
            overlaps[own] = False
        tally = Scorer(granule, teacher, settings, own).score()
        return _Scored(entry, granule.header.is_synthetic, bool(overlaps.any()), tally)
