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
from kustream.products.datasets.layout import TIME, as_time, heights, labelled
from kustream.products.datasets.lazy import lazy
from kustream.products.netcdf import fields_of, open_netcdf, read_variables

_TIME_AND_POSITION = ("time", "latitude", "longitude")


@dataclass(frozen=True)
class _File:
    path: Path
    attributes: dict[str, Any]
    rows: Array
    """Those that are in the Dataset."""

    def read(self, names: Sequence[str]) -> dict[str, Array]:
        with open_netcdf(self.path) as (file, attributes):
            if any(
                attributes.get(key) != self.attributes.get(key)
                for key in ("granule_digest", "library_id", "constraint")
            ):
                raise KustreamError(f"{self.path} has been replaced since it was opened; call open_products again")
            return read_variables(file, attributes, names)


def many_dataset(paths: Iterable[Path], *, drop_repeats: bool) -> xr.Dataset:
    """In the order of the granules' times. A variable that an older product lacks is missing in its rows."""
    files = sorted(map(_opened, paths), key=lambda file: (file.attributes["last_scan_time"], file.path))
    files = _without_repeats(files) if drop_repeats else files
    starts = np.cumsum([0, *(len(file.rows) for file in files)])
    fields = fields_of(max(file.attributes["kustream_format_version"] for file in files))
    dtypes = {name: np.dtype(field.dtype) for name, field in fields.items()}
    arrays = {}
    for name, dtype in (dtypes | {"time": TIME, "height": np.dtype("f4"), "granule": np.dtype(object)}).items():
        more = (BINS,) if name == "height" or (name in FIELDS and FIELDS[name].per_bin) else ()
        read = functools.partial(_gather, files, starts, name, np.empty((0, *more), dtype))
        arrays[name] = ("profile", "bin")[: 1 + len(more)], lazy((int(starts[-1]), *more), dtype, read)
    first, *others = (file.attributes for file in files)
    shared = {
        key: value
        for key, value in first.items()
        if all(key in own and np.array_equal(own[key], value) for own in others)
    }
    shared["synthetic"] = max(file.attributes["synthetic"] for file in files)
    return labelled(arrays, {key: value for key, value in shared.items() if key != "granule"})


def _opened(path: Path) -> _File:
    with open_netcdf(path) as (file, attributes):
        count = len(read_variables(file, attributes, ["scan"])["scan"])
    return _File(Path(os.path.abspath(path)), attributes, np.arange(count, dtype=np.int32))


def _without_repeats(files: list[_File]) -> list[_File]:
    """An observation is kept from the newest product version, and from the archive rather than the live feed."""
    kept = {}
    for satellite in {file.attributes["satellite"] for file in files}:
        own = [file for file in files if file.attributes["satellite"] == satellite]
        own.sort(
            key=lambda f: (f.attributes["granule_product_version"], ".RT-" not in f.attributes["granule"].upper()),
            reverse=True,
        )
        positions = [file.read(_TIME_AND_POSITION) for file in own]
        owner = np.arange(len(own)).repeat([len(file.rows) for file in own])
        time, latitude, longitude = (
            np.concatenate([position[name] for position in positions]) for name in _TIME_AND_POSITION
        )
        is_first = is_first_observation(time, latitude, longitude, owner)
        for file, own_first in zip(own, np.split(is_first, np.cumsum([len(file.rows) for file in own])), strict=False):
            kept[file.path] = replace(file, rows=file.rows[own_first])
    return [kept[file.path] for file in files]


def _gather(files: list[_File], starts: Array, name: str, none: Array, profiles: Array) -> Array:
    values = np.full((len(profiles), *none.shape[1:]), np.nan if none.dtype.kind == "f" else -1).astype(none.dtype)
    owner = np.searchsorted(starts, profiles, side="right") - 1
    edges = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
    for start, stop in itertools.pairwise(edges):
        file = files[owner[start]]
        rows = file.rows[profiles[start:stop] - starts[owner[start]]]
        if name == "granule":
            values[start:stop] = file.attributes["granule"]
        elif name == "height":
            values[start:stop] = heights(file.read(["ellipsoid_bin_offset", "zenith_angle"]))[rows]
        elif (found := file.read([name]).get(name)) is not None:
            values[start:stop] = as_time(found[rows]) if name == "time" else found[rows]
    return values
