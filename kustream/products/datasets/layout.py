"""The coordinates, attributes and encodings of a product's Dataset."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS
from kustream.core.profiles import BIN_INDEX, BINS, bin_heights_m
from kustream.products.joined import LABELS
from kustream.products.netcdf import BIN_NAME, format_attributes

TIME = np.dtype("datetime64[ns]")
_CHUNK_ROWS = 256
_COORDINATES = ("time", "latitude", "longitude", "height", *LABELS)
_OTHERS = {
    "height": {
        "long_name": "height of the range bin above the ellipsoid",
        "standard_name": "height_above_reference_ellipsoid",
        "units": "m",
    },
    **{name: {"long_name": long_name} for name, long_name in LABELS.items()},
}


def profile_dataset(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> xr.Dataset:
    """One product over `profile` and `bin`."""
    arrays = {**variables, "time": as_time(variables["time"]), "height": heights(variables)}
    return labelled({name: (("profile", "bin")[: array.ndim], array) for name, array in arrays.items()}, attributes)


def as_time(milliseconds: Array) -> Array:
    return milliseconds.astype("datetime64[ms]").astype(TIME)


def heights(variables: Mapping[str, Array]) -> Array:
    return bin_heights_m(variables["ellipsoid_bin_offset"], variables["zenith_angle"]).astype(np.float32)


def labelled(
    arrays: Mapping[str, tuple[tuple[Hashable, ...], Any]],
    attributes: Mapping[str, Any],
    bins: xr.Variable | None = None,
) -> xr.Dataset:
    """A Dataset from each variable's dimensions and values, as `xarray.open_dataset` would decode it."""
    variables = {name: _variable(name, *array) for name, array in arrays.items()}
    coordinates = {name: variables.pop(name) for name in _COORDINATES if name in variables}
    bins = xr.Variable("bin", BIN_INDEX) if bins is None else bins
    coordinates["bin"] = xr.Variable(bins.dims, bins.values, {"long_name": BIN_NAME})
    return xr.Dataset(variables, coordinates, {**attributes, **format_attributes(arrays)})


def _variable(name: str, dimensions: tuple[Hashable, ...], values: Any) -> xr.Variable:
    if name in _OTHERS:
        return xr.Variable(dimensions, values, _OTHERS[name])
    field, encoding = FIELDS[name], dict[str, Any]()
    attributes = {"long_name": field.long_name, **field.attributes}
    if name == "time":
        encoding = {key: attributes.pop(key) for key in ("units", "calendar")} | {"dtype": "int64"}
    elif field.per_bin:
        encoding = {"zlib": True, "complevel": 1}
        if dimensions == ("profile", "bin") and values.shape[0]:
            # netCDF's own chunks grow with the file, and each read unpacks whole ones. A selection drops these.
            encoding |= {"chunksizes": (min(_CHUNK_ROWS, values.shape[0]), BINS), "original_shape": values.shape}
    elif values.dtype.kind == "f" and field.dtype != "<f4":
        encoding = {"dtype": field.dtype, "_FillValue": -1}
    return xr.Variable(dimensions, values, attributes, encoding)
