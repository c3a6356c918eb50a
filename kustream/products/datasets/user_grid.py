"""The grid of a granule that the user has opened in xarray, and may since have cropped, sliced or transposed."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.core.profiles import BIN_INDEX, BINS
from kustream.granules.opening import open_any
from kustream.granules.swath import SWATHS

_CUBES = ("zFactorFinal", "zFactorCorrected", "zFactorMeasured")
_BIN_DIMENSION_BESIDE = {"along_track": "range", "cross_track": "range", "nscan": "nbin", "nray": "nbin"}
"""What gpm-api and wradlib call the dimension of the range bins."""


@dataclass(frozen=True)
class UserGrid:
    """`latitude` has the dimensions of the user's fields with one value for each ray, in the user's order."""

    latitude: xr.Variable
    longitude: xr.Variable
    time: xr.Variable
    bins: xr.Variable
    """The 0-based range bins that the user has kept. It has no dimension if a single one was selected."""
    cube_dimensions: tuple[Hashable, ...]
    variables: Mapping[str, xr.Variable]
    """All the user's variables, by the last part of their names."""
    coordinates: Mapping[Hashable, xr.Variable]
    attributes: Mapping[Any, Any]

    def on_rays(self, variable: xr.Variable) -> Array:
        """The values of a variable that has some of the dimensions of `latitude`, in its shape."""
        values: Array = variable.set_dims(dict(self.latitude.sizes)).values  # type: ignore[no-untyped-call]
        return values


def read_user_grid(data: Any) -> UserGrid:
    """From a Dataset, a DataTree or a DataArray. Only positions and times are needed, and no cube is read."""
    nodes = _swath_nodes(data)
    variables = {_last_name(name): variable for node in nodes for name, variable in node.variables.items()}
    latitude, longitude = (_required(variables, names) for names in (("lat", "Latitude"), ("lon", "Longitude")))
    if not latitude.ndim == longitude.ndim <= 2:
        raise ConfigError(f"the latitude has the dimensions {latitude.dims}, which are not those of a swath")
    time = variables.get("time", variables.get("date"))
    if time is None or time.dtype.kind != "M":
        with open_any(data) as (granule, _):  # A file opened by xarray alone has its times in seven parts.
            time = xr.Variable(latitude.dims[:1], granule.scan_times())

    official_pia = variables.get("piaFinal")
    if official_pia is not None and _has_invented_dimensions(latitude):
        # xarray invents other names in each group of a plain HDF5 file. Those of the official results serve best.
        names = official_pia.dims
        latitude, longitude, time = (xr.Variable(names[: v.ndim], v.values) for v in (latitude, longitude, time))
    elif official_pia is not None and set(latitude.dims) <= set(official_pia.dims):
        latitude = latitude.transpose(*(name for name in official_pia.dims if name in latitude.dims))

    cube = _first_cube(variables, latitude)
    bins = _kept_bins(variables, cube, latitude)
    dimensions = (*latitude.dims, *bins.dims)
    coordinates = {
        name: coordinate.variable
        for name, coordinate in nodes[0].coords.items()
        if set(coordinate.dims) <= set(dimensions)
    }
    if cube is not None and set(dimensions) <= set(cube.dims):
        dimensions = tuple(name for name in cube.dims if name in dimensions)
    attributes = {**getattr(data, "root", data).attrs, **nodes[0].attrs} if len(nodes) > 1 else data.attrs
    return UserGrid(latitude, longitude, time, bins, dimensions, variables, coordinates, attributes)


def _swath_nodes(data: Any) -> list[Any]:
    """The Datasets that hold the Ku swath's variables, the topmost first."""
    if isinstance(data, xr.DataArray):
        return [data.to_dataset(name="values" if data.name in (None, *data.coords) else data.name)]
    if isinstance(data, xr.Dataset):
        return [data]
    swath = next((data[name] for name in SWATHS if name in data.children), data)
    return list(swath.subtree)


def _last_name(name: Hashable) -> str:
    """`piaFinal`, also for gpm-api's `SLV/piaFinal` and a subsetter's `FS_SLV_piaFinal`."""
    return re.sub(r".*/|^[FN]S_(\w+_)?", "", str(name))


def _required(variables: Mapping[str, xr.Variable], names: tuple[str, ...]) -> xr.Variable:
    for name in names:
        if name in variables:
            return variables[name]
    raise ConfigError(f"the Dataset has no {' or '.join(names)}, which is needed to find the product's profiles in it")


def _has_invented_dimensions(variable: xr.Variable) -> bool:
    return any(str(name).startswith("phony_dim") for name in variable.dims)


def _first_cube(variables: Mapping[str, xr.Variable], latitude: xr.Variable) -> xr.Variable | None:
    """A variable on the same rays that has range bins too, if there is one."""
    named = [variables[name] for name in _CUBES if name in variables]
    with_bins = [variable for variable in variables.values() if {"range", "nbin"} & set(variable.dims)]
    cubes = [variable for variable in named + with_bins if set(latitude.dims) < set(variable.dims)]
    return cubes[0] if cubes else None


def _kept_bins(variables: Mapping[str, xr.Variable], cube: xr.Variable | None, latitude: xr.Variable) -> xr.Variable:
    if "gpm_range_id" in variables:
        numbers = variables["gpm_range_id"]
        return xr.Variable(numbers.dims, numbers.values.astype(BIN_INDEX.dtype))
    others = [name for name in (cube.dims if cube is not None else ()) if name not in latitude.dims]
    others = [name for name in others if name not in ("nfreq", "radar_frequency")]
    if cube is None or not others:
        usual = [_BIN_DIMENSION_BESIDE[str(name)] for name in latitude.dims if name in _BIN_DIMENSION_BESIDE]
        return xr.Variable(usual[0] if usual else "bin", BIN_INDEX)
    if cube.sizes[others[0]] != BINS:
        raise ConfigError(
            f"the Dataset keeps {cube.sizes[others[0]]} of the {BINS} range bins, and does not record which; "
            f"call to_swath first, and select along {others[0]} afterwards"
        )
    return xr.Variable(others[0], BIN_INDEX)
