"""A product on a grid of scans, rays and bins: its granule's whole grid, or that of a user's Dataset."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS
from kustream.core.profiles import BIN_INDEX
from kustream.legacy.products import ray_count
from kustream.products.datasets.layout import TIME, as_time, heights, labelled
from kustream.products.datasets.lazy import lazy
from kustream.products.datasets.locating import locate_profiles, scan_and_ray_numbers
from kustream.products.datasets.user_grid import read_user_grid

_Arrays = dict[str, tuple[tuple[Hashable, ...], Any]]


def is_xarray(data: Any) -> bool:
    return isinstance(data, xr.Dataset | xr.DataTree | xr.DataArray)


def swath_dataset(
    variables: Mapping[str, Array], attributes: Mapping[str, Any], geolocation: tuple[Array, Array, Array] | None
) -> xr.Dataset:
    """On the whole granule's `scan`, `ray` and `bin`. `geolocation` is its own time, latitude and longitude."""
    scan, ray = variables["scan"], variables["ray"]
    shape = (
        geolocation[1].shape if geolocation else (attributes["scans"], ray_count(attributes, int(ray.max(initial=0))))
    )
    rows = np.full(shape, -1, np.int32)
    rows[scan, ray] = np.arange(len(scan))
    bins = xr.Variable("bin", BIN_INDEX)
    arrays = _gridded(variables, xr.Variable(("scan", "ray"), rows), bins, ("scan", "ray", "bin"))
    if geolocation:
        time, latitude, longitude = geolocation
        arrays |= {"latitude": (("scan", "ray"), latitude), "longitude": (("scan", "ray"), longitude)}
    else:
        time = np.full(shape[0], "NaT", TIME)
        time[scan] = as_time(variables["time"])
    arrays["time"] = ("scan",), time.astype(TIME)
    numbers = {"scan": xr.Variable("scan", np.arange(shape[0])), "ray": xr.Variable("ray", np.arange(shape[1]))}
    return _with_numbers(labelled(arrays, attributes), numbers)


def swath_dataset_like(variables: Mapping[str, Array], attributes: Mapping[str, Any], data: Any) -> xr.Dataset:
    """With the dimensions, order, extent and coordinates of `data`, which is all or part of the product's granule."""
    grid = read_user_grid(data)
    rows = locate_profiles(variables, attributes, grid)
    dimensions = grid.latitude.dims
    arrays = _gridded(variables, xr.Variable(dimensions, rows), grid.bins, grid.cube_dimensions)
    for name, position in (("latitude", grid.latitude), ("longitude", grid.longitude)):
        degrees = grid.on_rays(position)
        arrays[name] = dimensions, np.where(np.abs(degrees) <= 360, degrees, np.nan)
    arrays["time"] = grid.time.dims, grid.time.values.astype(TIME)
    # Where both have a coordinate, the user's wins. xarray would drop one that differs from a sum of the two.
    dataset = labelled(arrays, attributes, grid.bins).assign_coords(grid.coordinates)
    if "crsWGS84" in grid.coordinates:
        for variable in dataset.data_vars.values():
            variable.attrs["grid_mapping"] = "crsWGS84"  # gpm-api finds the coordinate system by this.
    return _with_numbers(dataset, scan_and_ray_numbers(variables, grid, rows))


def _with_numbers(dataset: xr.Dataset, numbers: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Let `sel` take `scan` and `ray`, whatever the dimensions are called."""
    for name, number in numbers.items():
        dataset = dataset.assign_coords({name: (number.dims, number.values, {"long_name": FIELDS[name].long_name})})
    for name in (*numbers, "bin"):
        # A second index on one dimension would stop xarray from aligning two selections.
        if dataset[name].ndim == 1 and not dataset[name].xindexes:
            dataset = dataset.set_xindex(name)
    return dataset


def _gridded(
    variables: Mapping[str, Array], rows: xr.Variable, bins: xr.Variable, cube_dimensions: tuple[Hashable, ...]
) -> _Arrays:
    """Each variable's dimensions and values. `rows` has the product's row at each ray. Cubes are filled when read."""
    sizes = {**rows.sizes, **bins.sizes}
    cube_shape = tuple(sizes[name] for name in cube_dimensions)
    arrays: _Arrays = {}
    for name, values in {**variables, "height": heights(variables)}.items():
        if values.ndim == 2:
            read = functools.partial(_read_cube, values, rows, bins, cube_dimensions)
            arrays[name] = cube_dimensions, lazy(cube_shape, values.dtype, read) if cube_shape else read([])
        elif name not in ("scan", "ray", "time"):
            arrays[name] = rows.dims, _spread(values, rows.values)
    return arrays


def _read_cube(
    values: Array, rows: xr.Variable, bins: xr.Variable, dimensions: tuple[Hashable, ...], indices: Sequence[Array]
) -> Array:
    wanted = dict(zip(dimensions, indices, strict=True))
    rows, bins = rows.isel(wanted, missing_dims="ignore"), bins.isel(wanted, missing_dims="ignore")
    block = _spread(values[:, bins.values], rows.values)
    return xr.Variable((*rows.dims, *bins.dims), block).transpose(*dimensions).values


def _spread(values: Array, rows: Array) -> Array:
    """Where there is no profile, NaN. A key is too long for a float, and gets -1."""
    is_key = values.dtype == np.int64
    grid = np.full(rows.shape + values.shape[1:], -1 if is_key else np.nan, np.int64 if is_key else np.float32)
    grid[rows >= 0] = values[rows[rows >= 0]]
    if values.dtype.kind == "i" and not is_key:
        grid[grid == -1] = np.nan  # A product's integers say "unknown" with -1.
    return grid
