"""Find a product's profiles among the rays of a user's Dataset, by their times and positions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.granules.header import header_text
from kustream.products.datasets.user_grid import UserGrid

_GPM_API_NUMBERS = {"scan": "gpm_along_track_id", "ray": "gpm_cross_track_id"}
_MAX_GRANULE_SECONDS = 6000
"""A little more than an orbit."""


def locate_profiles(variables: Mapping[str, Array], attributes: Mapping[str, Any], grid: UserGrid) -> Array:
    """The product's row at each ray of the grid, or -1. Raises `ConfigError` if the grid is another granule's."""
    # gpm-api drops the milliseconds, and wradlib stores them as microseconds. Whole seconds agree.
    seconds = grid.on_rays(grid.time).astype("datetime64[s]").astype(np.int64).ravel()
    positions = _position_keys(grid.on_rays(grid.latitude), grid.on_rays(grid.longitude))
    own_seconds = variables["time"] // 1000
    own_positions = _position_keys(variables["latitude"], variables["longitude"])

    # Numbers come first, because they also find a profile whose position is unknown or repeated.
    rows = _rows_by_number(variables, grid).ravel()
    rays = np.flatnonzero(rows >= 0)
    is_another = (own_seconds[rows[rays]] != seconds[rays]) | (own_positions[rows[rays]] != positions[rays])
    rows[rays[is_another]] = -1

    has_position = np.isfinite(variables["latitude"] + variables["longitude"])
    sought = np.setdiff1d(np.flatnonzero(has_position), rows)
    row_at = {(own_seconds[row], own_positions[row]): row for row in sought}
    for ray in np.flatnonzero((rows < 0) & np.isin(positions, own_positions[sought])):
        rows[ray] = row_at.get((seconds[ray], positions[ray]), -1)

    rows = rows.reshape(grid.latitude.shape)
    if difference := _difference(variables, attributes, grid, rows, seconds):
        raise ConfigError(
            f"the product was made from {attributes['granule']}, and this Dataset is of another granule: {difference}"
        )
    return rows


def scan_and_ray_numbers(variables: Mapping[str, Array], grid: UserGrid, rows: Array) -> dict[str, xr.Variable]:
    """The grid's scans and rays as the product numbers them. One that cannot be told is left out."""
    is_found, numbers = rows >= 0, {}
    for name, assumed in _assumed_numbers(grid).items():
        there, own = grid.on_rays(assumed)[is_found], variables[name][rows[is_found]].astype(int)
        # A slice renumbers by a step and an offset, which the first and the last profile in it reveal.
        step, offset = 1, 0
        if len(own):
            first, last = there.argmin(), there.argmax()
            step = (own[last] - own[first]) // (there[last] - there[first]) if first != last else 1
            offset = own[first] - step * there[first]
        if np.array_equal(own, step * there + offset):
            numbers[name] = xr.Variable(assumed.dims, step * assumed.values + offset)
    return numbers


def _assumed_numbers(grid: UserGrid) -> dict[str, xr.Variable]:
    """gpm-api's record of the scan and ray numbers; or else a count from 0, which is right for a whole granule."""
    if all(name in grid.variables for name in _GPM_API_NUMBERS.values()):
        return {own: grid.variables[name] for own, name in _GPM_API_NUMBERS.items()}
    if grid.time.ndim > 1:
        return {}
    numbers = {"scan": xr.Variable((), 0), "ray": xr.Variable((), 0)}
    for dimension, size in grid.latitude.sizes.items():
        numbers["scan" if dimension in grid.time.dims else "ray"] = xr.Variable([dimension], np.arange(size))
    return numbers


def _rows_by_number(variables: Mapping[str, Array], grid: UserGrid) -> Array:
    rows = np.full(grid.latitude.shape, -1, np.int32)
    if not (numbers := _assumed_numbers(grid)) or not len(variables["scan"]):
        return rows
    table = np.full((int(variables["scan"].max()) + 1, int(variables["ray"].max()) + 1), -1, np.int32)
    table[variables["scan"], variables["ray"]] = np.arange(len(variables["scan"]))
    scan, ray = grid.on_rays(numbers["scan"]), grid.on_rays(numbers["ray"])
    is_inside = (scan < table.shape[0]) & (ray < table.shape[1])
    rows[is_inside] = table[scan[is_inside].astype(int), ray[is_inside].astype(int)]
    return rows


def _position_keys(latitude: Array, longitude: Array) -> Array:
    """One integer for each position, made of the bits of its two floats. All unknown positions get the same."""
    pairs = np.column_stack([latitude.ravel(), longitude.ravel()]).astype(np.float32)
    pairs[~(pairs > -999).all(axis=1)] = -9999.9
    return pairs.view(np.int64)[:, 0]


def _difference(
    variables: Mapping[str, Array], attributes: Mapping[str, Any], grid: UserGrid, rows: Array, seconds: Array
) -> str | None:
    """A crop may hold none of the profiles, so finding none is no proof of another granule."""
    version = _product_version(grid.attributes)
    if version and attributes["granule_product_version"] not in (version, f"V{version}", "unknown"):
        return f"its product version is {version}"
    last = attributes["last_scan_time"] // 1000
    first = attributes["first_scan_time"] // 1000 if "first_scan_time" in attributes else last - _MAX_GRANULE_SECONDS
    if last >= 0 and len(seconds) and not ((first <= seconds) & (seconds <= last)).any():
        return "its scans have other times"

    is_found = rows >= 0
    if not is_found.any() and _has_whole_scans_of(variables["time"] // 1000, attributes.get("rays", 0), grid, seconds):
        return "its rays lie elsewhere"

    storm_top = grid.variables.get("binStormTop")
    if storm_top is not None and set(storm_top.dims) == set(grid.latitude.dims):
        given, own = grid.on_rays(storm_top)[is_found], variables["bin_storm_top"][rows[is_found]] + 1
        if ((given > 0) & (own > 0) & (given != own)).any():
            return "its measurements differ"
    return None


def _has_whole_scans_of(own_seconds: Array, rays: int, grid: UserGrid, seconds: Array) -> bool:
    """Whether the grid has every ray of a second in which the product has a profile, and so should hold that one."""
    if grid.latitude.size != grid.time.size * rays or np.isnan(grid.latitude.values).any():
        return False
    # Two scans can share a second. A second is surely whole only inside a run with no scan left out.
    present = np.unique(seconds)
    return bool((np.diff(present) == 1).all() and np.isin(own_seconds, present[1:-1]).any())


def _product_version(attributes: Mapping[Any, Any]) -> str:
    """gpm-api makes an attribute of each entry of the file's header."""
    entry = header_text(attributes)[1].partition("ProductVersion=")[2]
    return str(attributes.get("ProductVersion", entry.partition(";")[0])).strip()
