"""An evaluation as the content of `report.json`."""

from typing import Any

import numpy as np

from kustream.core.matching.matches import MatchFlag
from kustream.evaluation import paper
from kustream.evaluation.error_statistics import RE_LIMITS_PERCENT, percent, summarise
from kustream.evaluation.evaluate import Evaluation
from kustream.evaluation.running_totals import GROUPS, POPULATIONS, RunningTotals
from kustream.system.files import printable

FORMAT_VERSION = 1
THIRDS = ("weakest_third", "middle_third", "strongest_third")
_GRADES = ("reliable", "marginal", "unreliable")


def build_report(evaluation: Evaluation) -> dict[str, Any]:
    library, totals = evaluation.library.manifest, evaluation.totals
    return {
        "format_version": FORMAT_VERSION,
        "cross_validated": evaluation.is_cross_validated,
        "synthetic": evaluation.is_synthetic,
        "warnings": _warnings(evaluation),
        "settings": {
            "tiers": list(evaluation.settings.tiers),
            "tolerance": evaluation.settings.tolerance,
            "constraint": evaluation.settings.constraint,
            "beam_filling": evaluation.settings.beam_filling,
        },
        "library": {"id": library.id, "standards": library.standards, "product_versions": library.product_versions},
        "granules": evaluation.granules,
        "failed": [{"granule": printable(path.name), "error": str(error)} for path, error in evaluation.failed.items()],
        "results": {name: {group: _results(totals, name, group) for group in GROUPS} for name in POPULATIONS},
        "estimates": {name: _estimates(totals, name) for name in POPULATIONS},
        "near_surface": {surface: _near_surface(totals, surface) for surface in ("ocean", "land")},
        "growth": {surface: _growth(totals, surface) for surface in ("ocean", "land")},
        "paper_tables": {
            surface: {group: _paper_tables(totals, surface, group) for group in paper.CLASSES}
            for surface in ("ocean", "land")
        },
    }


def _warnings(evaluation: Evaluation) -> list[str]:
    warnings = []
    if evaluation.in_library:
        count, first = len(evaluation.in_library), evaluation.in_library[0]
        remedy = "give each stretch of orbit once" if evaluation.is_cross_validated else "use --cross-validate"
        warnings.append(
            f"{count} of the test granules (first: {first}) are in the library or overlap one of its sources, "
            f"so profiles can match themselves and the scores look better than they are; {remedy}"
        )
    if unknown := sorted(evaluation.versions - set(evaluation.library.manifest.product_versions)):
        warnings.append(f"product version {', '.join(unknown)} is not among the library's")
    if unknown := sorted(evaluation.satellites - {satellite for satellite, _ in evaluation.library.origins}):
        warnings.append(f"the library has no standards from {', '.join(unknown)}")
    return [*warnings, *filter(None, [evaluation.library.mixture_warning])]


def _results(totals: RunningTotals, population: str, group: str) -> dict[str, Any]:
    """`errors` is keyed by outcome, then reference, then estimator."""
    flags = totals.sums["flags", population, group].tolist()
    return {
        "profiles": sum(flags),
        **{flag.name.lower(): flags[flag] for flag in MatchFlag},
        "matched_percent": percent(sum(flags) - flags[MatchFlag.FALLBACK], sum(flags)),
        "errors": _nested(totals, "errors", population, group),
    }


def _nested(totals: RunningTotals, *prefix: str) -> dict[str, Any]:
    """The scores whose keys start with `prefix`, in dictionaries by the rest of their keys."""
    tree: dict[str, Any] = {}
    for key, sums in totals.sums.items():
        if key[: len(prefix)] == prefix:
            branch = tree
            for name in key[len(prefix) : -1]:
                branch = branch.setdefault(name, {})
            branch[key[-1]] = summarise(sums)
    return tree


def _estimates(totals: RunningTotals, population: str) -> dict[str, Any]:
    """`errors` is keyed by reference, then scope (`all` or `nearest`), then group, then estimator."""
    errors = _nested(totals, "estimates", population)
    for reference, scopes in errors.items():
        for scope, groups in scopes.items():
            by_zeta = {name: totals.sums["by_zeta", population, reference, scope, name] for name in groups["all"]}
            counts = by_zeta["pia_library"][:, 0]
            # Each fine step of ζ goes to the third that its middle profile lies in.
            middle_rank = np.cumsum(counts) - counts / 2
            third = 3 * middle_rank // (counts.sum() + 1e-9)
            for number, group in enumerate(THIRDS):
                groups[group] = {name: summarise(sums[third == number].sum(axis=0)) for name, sums in by_zeta.items()}
    return {"nearest_matched_percent": percent(*totals.sums["nearest_alone", population].tolist()), "errors": errors}


def _near_surface(totals: RunningTotals, surface: str) -> dict[str, Any]:
    """Against the official values."""
    ze, rate = (summarise(totals.sums[name, surface]) for name in ("near_ze", "rain_rate"))
    official, error, absolute = totals.sums["rain_total", surface].tolist()
    return {
        "ze": {name: ze[name] for name in ("count", "bias_db", "rmse_db")},
        "rain_rate": {
            "count": rate["count"],
            "total_error_percent": percent(error, official),
            "absolute_error_percent": percent(absolute, official),
            "coverage_percent": rate["coverage_percent"],
        },
    }


def _growth(totals: RunningTotals, surface: str) -> list[dict[str, Any]]:
    rows = [{"standards": int(size), **scores} for size, scores in _nested(totals, "growth", surface).items()]
    return sorted((row for row in rows if row["pia_library"]["count"]), key=lambda row: row["standards"])


def _paper_tables(totals: RunningTotals, surface: str, group: str) -> dict[str, Any]:
    row = paper.CLASSES.index(group)
    grades, matched = (totals.sums[table, surface, group].tolist() for table in ("reliability", "factors"))
    tested = int(totals.sums["flags", surface, group].sum())
    errors = summarise(totals.sums["paper_errors", surface, group])
    return {
        "srt_reliability": _with_paper(_GRADES, sum(grades), grades, paper.RELIABILITY_PERCENT[surface][row]),
        "match_rate": _with_paper(paper.SIMILARITY_FACTORS, tested, matched, paper.MATCHED_PERCENT[surface][row]),
        "re_below": {
            "profiles": errors["count"],
            "percent": errors["re_below_percent"],
            "paper_percent": dict(zip(map(str, RE_LIMITS_PERCENT), paper.RE_BELOW_PERCENT[surface][row], strict=True)),
        },
    }


def _with_paper(
    columns: tuple[Any, ...], total: int, counts: list[int], published: tuple[float, ...]
) -> dict[str, Any]:
    names = list(map(str, columns))
    return {
        "profiles": total,
        "count": dict(zip(names, counts, strict=True)),
        "percent": {name: percent(count, total) for name, count in zip(names, counts, strict=True)},
        "paper_percent": dict(zip(names, published, strict=True)),
    }
