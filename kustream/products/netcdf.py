"""A product's CF netCDF-4 file: write it, and read it back even after another tool has filtered and saved it."""

import io
import os
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC
from typing import IO, Any

import h5py
import numpy as np
from dateutil import parser

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError, KustreamError, upgrade_advice
from kustream.core.fields import FIELDS, Field
from kustream.core.profiles import BIN_INDEX, BINS
from kustream.hdf5.files import open_hdf5, translate_errors
from kustream.hdf5.netcdf_layout import add_dimension, add_variable, set_attributes

FORMAT_VERSION = 3

BIN_NAME = "range bin of 125 m (0-based, top first)"

_VERSION_ATTRIBUTE = "kustream_format_version"
_COORDINATES = ("time", "latitude", "longitude")
_HEIGHT = "height above the ellipsoid (m) = ((175 - bin) * 125 + ellipsoid_bin_offset) * cos(zenith_angle)"
_MS_PER = {
    "days": 864e5,
    "hours": 36e5,
    "minutes": 6e4,
    "seconds": 1e3,
    "milliseconds": 1,
    "microseconds": 1e-3,
    "nanoseconds": 1e-6,
}


def encode_netcdf(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> bytes:
    """The netCDF file's bytes. It is built in memory because HDF5 does not recover from a full disk."""
    buffer, count = io.BytesIO(), len(variables["scan"])
    format_facts = format_attributes(variables)
    with h5py.File(buffer, "w", track_order=True) as file:
        set_attributes(file.id, {**attributes, **format_facts})
        profile, bins = add_dimension(file, "profile", 0, count), add_dimension(file, "bin", 1, BIN_INDEX)
        set_attributes(bins, {"long_name": BIN_NAME, "comment": _HEIGHT})
        for name, field in fields_of(format_facts[_VERSION_ATTRIBUTE]).items():
            own = {"long_name": field.long_name, **field.attributes}
            if name not in _COORDINATES:
                own["coordinates"] = " ".join(_COORDINATES)
            values = np.ascontiguousarray(variables[name], field.dtype)
            set_attributes(add_variable(file, name, values, (profile, bins)), own)
    return buffer.getvalue()


def format_attributes(names: Container[str]) -> dict[str, Any]:
    """The global attributes that say what a product with these variables is."""
    return {"Conventions": "CF-1.11", _VERSION_ATTRIBUTE: max(f.since for name, f in FIELDS.items() if name in names)}


def fields_of(version: int) -> dict[str, Field]:
    return {name: field for name, field in FIELDS.items() if field.since <= version}


@contextmanager
def open_netcdf(source: str | os.PathLike[str] | IO[bytes]) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    """A product's file with its global attributes. Any fault, in the body too, is a `KustreamError` that names it."""
    try:
        with open_hdf5(source) as file, translate_errors():
            attributes = {name: _plain(value) for name, value in file.attrs.items() if not name.startswith("_")}
            version = attributes.get(_VERSION_ATTRIBUTE)
            if version is None:
                raise KustreamError(f"{source} is not a kustream product; `kustream correct` makes one from a granule")
            if version > FORMAT_VERSION:
                raise KustreamError(f"{source} has product format {version}; {upgrade_advice(FORMAT_VERSION)}")
            yield file, attributes
    except GranuleError as error:
        raise KustreamError(f"{source}: {error}") from error


def read_variables(file: h5py.File, attributes: Mapping[str, Any], names: Sequence[str] = ()) -> dict[str, Array]:
    """The named variables that the file's format has, or all of them, each in its own type."""
    fields = fields_of(attributes[_VERSION_ATTRIBUTE])
    if missing := [name for name in fields if name not in file]:
        raise GranuleError(
            "missing_datasets", f"the product lacks {', '.join(missing)}; keep all variables when you save one"
        )
    count = file["scan"].size
    variables = {name: _restored(file[name], name, fields[name], count) for name in names or fields if name in fields}
    # xarray's `where` leaves the rows that it masks in place, as NaN.
    is_kept = ~np.isnan(np.atleast_1d(file["scan"][()]).astype(float))
    return variables if is_kept.all() else {name: values[is_kept] for name, values in variables.items()}


def _restored(dataset: h5py.Dataset, name: str, field: Field, count: int) -> Array:
    values, shape = np.asarray(dataset[()]), (count, BINS) if field.per_bin else (count,)
    if values.shape not in (shape, shape[1:] if count == 1 else shape):
        raise GranuleError("bad_layout", f"{name} has shape {values.shape}, not {shape}; select whole profiles only")
    if name == "time":
        unit, _, origin = str(_plain(dataset.attrs.get("units"))).partition(" since ")
        if unit not in _MS_PER:
            raise GranuleError("bad_layout", "time has no units such as `seconds since 1970-01-01`")
        values = np.rint(values * _MS_PER[unit] + parser.parse(origin).replace(tzinfo=UTC).timestamp() * 1000)
    if values.dtype.kind == "f" and np.dtype(field.dtype).kind != "f":
        values = np.nan_to_num(values, nan=-1)
    return values.reshape(shape).astype(field.dtype, copy=False)


def _plain(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return ""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
