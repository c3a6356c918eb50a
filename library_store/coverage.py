"""What a library covers, in numbers and in words, and whether that is enough to trust it."""

import calendar
from collections.abc import Iterator
from typing import Any

import numpy as np

from kustream.core import srt_error
from kustream.core.arrays import Array
from kustream.core.longitudes import longitude_range
from kustream.core.profiles import RAY_SLOTS
from kustream.library_store.index import Index

SAMPLE = 100_000
"""A larger library is judged by this many standards, evenly spaced."""
HEAVY_DB = 5.0
CELL_DEGREES = 10

# Rules of thumb. An orbit gives about 5,000 standards.
_LEAST = {"standards": 20_000, "of a class": 1000, "heavy": 300, "months": 6, "cells": 20}
_CLASSES = ("convective", "stratiform_no_bb", "stratiform_bb")


def sample_of(index: Index) -> tuple[Array, Array, Array]:
    """The sampled standards' records, positions (standard, 2), and times."""
    ids = index.evenly(SAMPLE)
    records = index.records(ids)
    return records, index.positions(ids), (records["key"] // RAY_SLOTS).astype("datetime64[ms]")


def measure_coverage(index: Index) -> dict[str, Any]:
    records, positions, times = sample_of(index)
    scale, positions = len(index) / len(records), positions[np.isfinite(positions).all(axis=1)].astype(float)
    months = np.bincount(times.astype("datetime64[M]").astype(int) % 12, minlength=12) * scale
    quantiles = np.quantile(records["pia"].astype(float), [0, 0.5, 0.99, 1]).round(2).tolist()
    return {
        "sampled_standards": len(records),
        "first_day": str(times.min().astype("datetime64[D]")),
        "last_day": str(times.max().astype("datetime64[D]")),
        "standards_by_month": months.round().astype(int).tolist(),
        "standards_with_place": round(len(positions) * scale),
        "latitudes": np.quantile(positions[:, 0], [0, 1]).round(1).tolist() if len(positions) else None,
        "longitudes": [round((edge + 180) % 360 - 180, 1) for edge in longitude_range(positions[:, 1])]
        if len(positions)
        else None,
        "cells": len(np.unique(positions // CELL_DEGREES, axis=0)),
        "pia_db": dict(zip(("least", "median", "percentile_99", "greatest"), quantiles, strict=True)),
        "heavy_standards": round(np.count_nonzero(records["pia"] > HEAVY_DB) * scale),
    }


def size_warning(standards: int) -> str | None:
    if standards >= _LEAST["standards"]:
        return None
    return f"too small to trust: it has {standards:,} standards; add orbits to reach {_LEAST['standards']:,}"


def coverage_warnings(by_class: dict[str, int], coverage: dict[str, Any]) -> Iterator[str]:
    """A warning for each way in which the library is too small or too narrow."""
    total, months = sum(by_class.values()), np.count_nonzero(coverage["standards_by_month"])
    yield from filter(None, [size_warning(total)])
    if scarce := [name for name in _CLASSES if by_class.get(name, 0) < _LEAST["of a class"]]:
        yield f"too narrow in kind: under {_LEAST['of a class']:,} standards in the class {' and in '.join(scarce)}"
    if coverage["heavy_standards"] < _LEAST["heavy"]:
        yield f"too narrow for heavy rain: only {coverage['heavy_standards']:,} PIAs are above {HEAVY_DB:g} dB"
    if months < _LEAST["months"]:
        yield f"too narrow in time: it covers {months} of the 12 months; build with --sample over a whole year"
    if coverage["cells"] < _LEAST["cells"] and 2 * coverage["standards_with_place"] > total:
        yield f"too narrow in place: it touches only {coverage['cells']} of the globe's {CELL_DEGREES}-degree cells"


def describe_srt_error(counts: Array) -> dict[str, Any]:
    """By surface and class of incidence angle: the rays measured, and SRT's real error over its stated deviation."""
    factors, rays = srt_error.error_factors(counts).round(2), counts.sum(axis=-1)
    return {"angles_from_degrees": [0, *srt_error.ANGLE_EDGES_DEG]} | {
        surface: {"rays": rays[row].tolist(), "factors": factors[row].tolist()}
        for row, surface in enumerate(srt_error.DEFAULT_FACTORS)
    }


def describe(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Labelled lines from `Library.info`."""
    coverage, pia = facts["coverage"], facts["coverage"]["pia_db"]
    by_class = ", ".join(f"{count:,} {name}" for name, count in facts["standards_by_class"].items())
    origins = ", ".join(f"{name} ({count:,} standards)" for name, count in facts["standards_by_origin"].items())
    months = [calendar.month_abbr[month] for month, count in enumerate(coverage["standards_by_month"], 1) if count]
    yield "library", f"{facts['id']}{' (SYNTHETIC)' if facts['synthetic'] else ''}, updated {facts['updated']}"
    yield "standards", f"{facts['standards']:,}: {by_class}"
    yield "sources", f"{len(facts['sources']):,} granule{'s' * (len(facts['sources']) != 1)} of {origins}"
    yield (
        "months",
        f"{'all 12' if len(months) == 12 else ', '.join(months)}, from {coverage['first_day']} to "
        f"{coverage['last_day']}",
    )
    yield "places", _places(coverage, facts["standards"])
    yield (
        "PIA",
        f"{pia['least']:g} to {pia['greatest']:g} dB, median {pia['median']:g}; {coverage['heavy_standards']:,} "
        f"above {HEAVY_DB:g} dB",
    )
    if coverage["sampled_standards"] < facts["standards"]:
        yield "", f"(months, places and PIA are from an even sample of {coverage['sampled_standards']:,})"
    yield "intervals", "calibrated" if facts["intervals_calibrated"] else "NOT calibrated (too few standards), so wide"
    yield "land SRT", _land_srt(facts["srt_error"])
    yield from (("warning", warning) for warning in facts["warnings"])


def _land_srt(error: dict[str, Any]) -> str:
    rays, factors = error["land"]["rays"], error["land"]["factors"]
    if max(rays) < srt_error.LEAST_RAYS:
        return f"too few land rays to measure its error; assumed to be {factors[0]:g} times the stated deviation"
    by_angle = ", ".join(
        f"{factor:.1f}{'' if count >= srt_error.LEAST_RAYS else ' (assumed)'} from {angle} deg"
        for angle, count, factor in zip(error["angles_from_degrees"], rays, factors, strict=True)
    )
    return f"its error over the stated deviation, from {sum(rays):,} rays: {by_angle}"


def _places(coverage: dict[str, Any], standards: int) -> str:
    if not coverage["latitudes"]:
        return "not recorded by the release that built it"
    (south, north), (west, east) = coverage["latitudes"], coverage["longitudes"]
    unplaced = "" if coverage["standards_with_place"] == standards else "; the older standards have no place on record"
    span = f"latitude {south:g} to {north:g}, longitude {west:g} east to {east:g}"
    return f"{span}, in {coverage['cells']} of the globe's {CELL_DEGREES}-degree cells{unplaced}"
