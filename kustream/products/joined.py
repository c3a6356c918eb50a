"""Tell apart the granules in a file into which a user has joined several products.

A Dataset of `open_products` keeps the attributes that its products share, and has the most important others as
coordinates. NCO and `xarray.concat` keep those of the first product, so the later profiles are of an unknown granule.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.products.decoding import decoded, decoded_text
from kustream.products.netcdf import VERSION_ATTRIBUTE, read_variables

SETTINGS = {
    "library_id": "id of the library that corrected the profile",
    "constraint": "setting that chose the PIA which ze and the rain rate follow",
    "beam_filling": "whether uneven beam filling was corrected (0 or 1)",
    "tiers": "matching tiers that were in use",
    "tolerance": "relative PIA half-range of the envelope tier",
}
"""The attributes that decide a product's numbers."""
LABELS = {
    "granule": "name of the granule",
    "satellite": "satellite that observed the profile",
    "granule_product_version": "product version of the granule",
    "echo_threshold_dbz": "reflectivity below which a bin is taken as noise (dBZ)",
    **SETTINGS,
}
"""The attributes that become coordinates where joined products differ in them."""
UNKNOWN = "unknown"

_OF_ONE_GRANULE = (
    "granule_digest",
    "granule_source",
    "swath_outline",
    "scans",
    "bad_scans",
    "first_scan_time",
    "last_scan_time",
)
_IF_NOT_RECORDED = {
    **dict.fromkeys(("granule", "satellite", "granule_product_version", "library_id", "tiers"), UNKNOWN),
    "kustream_version": UNKNOWN,
    "tolerance": math.nan,
    "library_standards": -1,
    "synthetic": 0,
}
_ROWS_AT_ONCE = 1 << 20
_TIME_SLACK_MS = 1000


def read_parts(file: h5py.File, attributes: Mapping[str, Any], rows: Array) -> tuple[list[dict[str, Any]], Array]:
    """The attributes of each granule's product in the file, and the number of its own for each of the `rows`."""
    names = [name for name in LABELS if name in file]
    is_as_written = "granule" in attributes and attributes.get("profiles") == len(rows)
    if is_as_written and not names:
        return [dict(attributes)], np.zeros(len(rows), np.int8)
    facts = read_variables(file, attributes, ["time", "scan", "quality_flag"], rows)
    labels, part = _read_labels(file, names, rows) if names else _labels_by_time(attributes, facts["time"])
    if len(labels) > 1:
        shared = {key: value for key, value in attributes.items() if key not in (*_OF_ONE_GRANULE, "profiles")}
        labels = labels if names else [dict(attributes), *labels[1:]]
    else:
        shared = dict(attributes)
    order = np.argsort(part, kind="stable")
    groups = np.split(order, np.cumsum(np.bincount(part, minlength=len(labels)))[:-1])
    parts = [
        _completed(shared | own, {name: values[group] for name, values in facts.items()})
        for own, group in zip(labels, groups, strict=True)
    ]
    return parts, part


def shared_attributes(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Those that are equal in all products. One synthetic product makes the whole synthetic."""
    first, *others = parts
    shared = {
        key: value
        for key, value in first.items()
        if all(key in other and _is_equal(other[key], value) for other in others)
    }
    return shared | {"synthetic": max(part["synthetic"] for part in parts)}


def joined_attributes(parts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Those of a `Product` that holds all the parts. If they are several, `granules` counts them."""
    if len(parts) == 1:
        return dict(parts[0])
    shared = {key: value for key, value in shared_attributes(parts).items() if key not in _OF_ONE_GRANULE}
    names = sorted(str(part["granule"]) for part in parts)
    own = {
        "granule": "several granules" if UNKNOWN in names else f"{len(parts):,} granules",
        "granules": len(parts),
        "granule_digest": hashlib.sha256(ascii(names).encode()).hexdigest()[:16],
        "first_scan_time": min(part.get("first_scan_time", part["last_scan_time"]) for part in parts),
        "last_scan_time": max(part["last_scan_time"] for part in parts),
        "profiles": sum(part.get("profiles", 0) for part in parts),
        VERSION_ATTRIBUTE: min(part[VERSION_ATTRIBUTE] for part in parts),
    }
    return _IF_NOT_RECORDED | shared | own


def _is_equal(first: Any, second: Any) -> bool:
    return np.array_equal(first, second) if isinstance(first, np.ndarray | list) else bool(np.all(first == second))


def _read_labels(file: h5py.File, names: list[str], rows: Array) -> tuple[list[dict[str, Any]], Array]:
    """Each different combination of the coordinates, in the order in which they first occur."""
    numbers: dict[tuple[Any, ...], int] = {}
    part = np.empty(len(rows), np.int32)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        wanted = rows[start : start + _ROWS_AT_ONCE]
        columns = [_read_label(file[name], wanted) for name in names]
        part[start : start + len(wanted)] = [
            numbers.setdefault(label, len(numbers)) for label in zip(*columns, strict=True)
        ]
    labels = [{n: value for n, value in zip(names, label, strict=True) if value is not None} for label in numbers]
    return labels or [{}], part


def _read_label(dataset: h5py.Dataset, rows: Array) -> list[Any]:
    """A selection of one granule or one profile leaves a single value for all rows."""
    is_single = dataset.ndim == (dataset.dtype == "S1")
    stored = np.asarray(dataset[()] if is_single else dataset[rows[0] : rows[-1] + 1][rows - rows[0]])
    if dataset.dtype.kind in "OS":
        values = decoded_text(dataset, stored)
    else:
        numbers = decoded(dataset, stored)
        values = np.where(np.isnan(numbers), np.array(None), numbers)
    return list(np.broadcast_to(values, rows.shape).tolist())


def _labels_by_time(attributes: Mapping[str, Any], time_ms: Array) -> tuple[list[dict[str, Any]], Array]:
    first, last = attributes.get("first_scan_time", -math.inf), attributes.get("last_scan_time", math.inf)
    is_foreign = (time_ms >= 0) & ((time_ms < first - _TIME_SLACK_MS) | (time_ms > last + _TIME_SLACK_MS))
    return [{}, {"granule": UNKNOWN}][: 1 + int(is_foreign.any())], is_foreign.astype(np.int8)


def _completed(attributes: dict[str, Any], facts: Mapping[str, Array]) -> dict[str, Any]:
    """With what the part's own profiles tell in place of the attributes that were lost."""
    time_ms = facts["time"][facts["time"] >= 0]
    derived = {
        "granule_digest": hashlib.sha256(time_ms.tobytes() + facts["scan"].tobytes()).hexdigest()[:16],
        "scans": int(facts["scan"].max(initial=-1)) + 1,
        "last_scan_time": int(time_ms.max(initial=-1)),
        "profiles": len(facts["scan"]),
    }
    if "last_scan_time" not in attributes:
        derived["first_scan_time"] = int(time_ms.min()) if len(time_ms) else -1
    if "quality_flag" in facts and (facts["quality_flag"] < 0).any():  # An older product was joined with newer ones.
        attributes = attributes | {VERSION_ATTRIBUTE: 2}
    return _IF_NOT_RECORDED | derived | attributes
