"""A product on its granule's whole grid of scan, ray and bin."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS
from kustream.core.profiles import BINS
from kustream.legacy.products import ray_count
from kustream.products.datasets.layout import TIME, as_time, heights, labelled
from kustream.products.datasets.lazy import lazy


def swath_dataset(
    variables: Mapping[str, Array], attributes: Mapping[str, Any], geolocation: tuple[Array, Array, Array] | None
) -> xr.Dataset:
    """`geolocation` is the granule's own time, latitude and longitude.

    The three cubes are filled when they are read.
    """
    scan, ray = variables["scan"], variables["ray"]
    rays = ray_count(attributes, int(ray.max(initial=0)))
    shape = geolocation[1].shape if geolocation else (attributes["scans"], rays)
    rows = np.full(shape, -1, np.int32)
    rows[scan, ray] = np.arange(len(scan))
    arrays: dict[str, tuple[tuple[str, ...], Any]] = {}
    for name, values in {**variables, "height": heights(variables)}.items():
        if values.ndim == 2:
            arrays[name] = (
                ("scan", "ray", "bin"),
                lazy((*shape, BINS), values.dtype, functools.partial(_spread, values, rows)),
            )
        elif name not in ("scan", "ray", "time"):
            arrays[name] = ("scan", "ray"), _spread(values, rows, np.arange(shape[0]))
    time = np.full(shape[0], "NaT", TIME)
    time[scan] = as_time(variables["time"])
    arrays["time"] = ("scan",), geolocation[0].astype(TIME) if geolocation else time
    if geolocation:
        arrays |= {"latitude": (("scan", "ray"), geolocation[1]), "longitude": (("scan", "ray"), geolocation[2])}
    numbers = {
        name: (name, np.arange(size), {"long_name": FIELDS[name].long_name})
        for name, size in zip(("scan", "ray"), shape, strict=True)
    }
    return labelled(arrays, attributes).assign_coords(numbers)


def _spread(values: Array, rows: Array, scans: Array) -> Array:
    """Where there is no profile, NaN. A key is too long for a float, and gets -1."""
    rows, is_key = rows[scans], values.dtype == np.int64
    grid = np.full(rows.shape + values.shape[1:], -1 if is_key else np.nan, np.int64 if is_key else np.float32)
    grid[rows >= 0] = values[rows[rows >= 0]]
    if values.dtype.kind == "i" and not is_key:
        grid[grid == -1] = np.nan  # Which is how a product's integers say "unknown".
    return grid
