"""Many product files as one Dataset over `profile`. A file is open only while something is read from it."""

import functools
import itertools
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.errors import KustreamError
from kustream.core.fields import FIELDS
from kustream.core.matching.duplicates import is_first_observation
from kustream.core.profiles import BINS
from kustream.legacy.products import with_implied_settings
from kustream.products.datasets.layout import SETTINGS, TIME, as_time, heights, labelled
from kustream.products.datasets.lazy import lazy_rows
from kustream.products.netcdf import fields_of, open_netcdf, read_variables

_TIME_AND_POSITION = ("time", "latitude", "longitude")


@dataclass(frozen=True)
class _File:
    path: Path
    attributes: dict[str, Any]
    rows: Array
    """The rows of the product that are in the Dataset."""

    def read(self, names: Sequence[str]) -> dict[str, Array]:
        with open_netcdf(self.path) as (file, attributes):
            now = with_implied_settings(attributes)
            if any(now.get(key) != self.attributes.get(key) for key in ("granule_digest", *SETTINGS)):
                raise KustreamError(f"{self.path} has been replaced since it was opened; call open_products again")
            return read_variables(file, attributes, names)


def many_dataset(paths: Iterable[Path], *, drop_repeats: bool) -> tuple[xr.Dataset, list[str]]:
    """The Dataset, in the order of the granules' times, and a warning for each setting in which the products differ.

    A variable that an older product lacks is missing in its rows.
    """
    files = sorted(map(_opened, paths), key=lambda file: (file.attributes["last_scan_time"], file.path))
    files = _without_repeats(files) if drop_repeats else files
    starts = np.cumsum([0, *(len(file.rows) for file in files)])
    arrays = {}
    for name, dtype in _dtypes(files).items():
        is_per_bin = name == "height" or (name in FIELDS and FIELDS[name].per_bin)
        shape = (int(starts[-1]), BINS) if is_per_bin else (int(starts[-1]),)
        read = functools.partial(_gather, files, starts, name, dtype, shape[1:])
        arrays[name] = ("profile", "bin")[: len(shape)], lazy_rows(shape, dtype, read)
    warnings = [_mixture_warning(name, values) for name, values in _differing_settings(files).items()]
    return labelled(arrays, _shared_attributes(files)), warnings


def _dtypes(files: list[_File]) -> dict[str, np.dtype[Any]]:
    """The type of each variable and coordinate of the joined Dataset."""
    versions = [file.attributes["kustream_format_version"] for file in files]
    dtypes: dict[str, Any] = {name: field.dtype for name, field in fields_of(max(versions)).items()}
    for name in dtypes.keys() - fields_of(min(versions)).keys():
        if "flag_masks" in FIELDS[name].attributes:
            dtypes[name] = "f4"  # So that it can be NaN: -1 would read as every flag being set.
    dtypes |= {"time": TIME, "height": "f4", "granule": object}
    for name, values in _differing_settings(files).items():
        dtypes[name] = object if isinstance(values[0], str) else "f8"
    return {name: np.dtype(dtype) for name, dtype in dtypes.items()}


def _differing_settings(files: list[_File]) -> dict[str, list[Any]]:
    """The settings that are not the same in all products, each with its values."""
    values = {name: sorted({file.attributes[name] for file in files}) for name in SETTINGS}
    return {name: found for name, found in values.items() if len(found) > 1}


def _mixture_warning(name: str, values: list[Any]) -> str:
    shown = "; ".join(map(str, values[:4])) + ("; ..." if len(values) > 4 else "")
    return (
        f"these products were made with {len(values)} values of {name} ({shown}), so their numbers may not be "
        f"comparable; the coordinate {name} says which each profile has"
    )


def _shared_attributes(files: list[_File]) -> dict[str, Any]:
    """Those that are equal in all products. One synthetic product makes the whole Dataset synthetic."""
    first, *others = (file.attributes for file in files)
    shared = {
        key: value
        for key, value in first.items()
        if key != "granule" and all(key in other and np.array_equal(other[key], value) for other in others)
    }
    return shared | {"synthetic": max(file.attributes["synthetic"] for file in files)}


def _opened(path: Path) -> _File:
    with open_netcdf(path) as (file, attributes):
        count = len(read_variables(file, attributes, ["scan"])["scan"])
    return _File(Path(os.path.abspath(path)), with_implied_settings(attributes), np.arange(count, dtype=np.int32))


def _without_repeats(files: list[_File]) -> list[_File]:
    """An observation is kept from the newest product version, and from the archive rather than the live feed."""
    kept = {}
    for satellite in {file.attributes["satellite"] for file in files}:
        own = [file for file in files if file.attributes["satellite"] == satellite]
        own.sort(key=_preference, reverse=True)
        positions = [file.read(_TIME_AND_POSITION) for file in own]
        owner = np.arange(len(own)).repeat([len(file.rows) for file in own])
        time, latitude, longitude = (
            np.concatenate([position[name] for position in positions]) for name in _TIME_AND_POSITION
        )
        is_first = is_first_observation(time, latitude, longitude, owner)
        for file, own_first in zip(own, np.split(is_first, np.cumsum([len(file.rows) for file in own])), strict=False):
            kept[file.path] = replace(file, rows=file.rows[own_first])
    return [kept[file.path] for file in files]


def _preference(file: _File) -> tuple[str, bool]:
    is_from_archive = ".RT-" not in file.attributes["granule"].upper()
    return file.attributes["granule_product_version"], is_from_archive


def _gather(
    files: list[_File], starts: Array, name: str, dtype: np.dtype[Any], row_shape: tuple[int, ...], profiles: Array
) -> Array:
    """One variable at the given profiles of the Dataset. `starts` has each file's first profile."""
    values = np.full((len(profiles), *row_shape), np.nan if dtype.kind == "f" else -1).astype(dtype)
    owner = np.searchsorted(starts, profiles, side="right") - 1
    edges = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
    for start, stop in itertools.pairwise(edges):
        file = files[owner[start]]
        rows = file.rows[profiles[start:stop] - starts[owner[start]]]
        if name == "granule" or name in SETTINGS:
            values[start:stop] = file.attributes[name]
        elif name == "height":
            values[start:stop] = heights(file.read(["ellipsoid_bin_offset", "zenith_angle"]))[rows]
        elif (found := file.read([name]).get(name)) is not None:
            values[start:stop] = as_time(found[rows]) if name == "time" else found[rows]
    return values
