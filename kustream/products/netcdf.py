"""A product's CF netCDF-4 file: write it, and read it back even after another tool has filtered and saved it."""

import io
import os
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError, KustreamError, upgrade_advice
from kustream.core.fields import FIELDS, Field
from kustream.core.profiles import BIN_INDEX, BINS
from kustream.hdf5.files import open_hdf5, translate_errors
from kustream.hdf5.netcdf_layout import add_dimension, add_variable, set_attributes
from kustream.products.decoding import decoded, is_lost_in_packing, milliseconds_since_1970, plain

FORMAT_VERSION = 3

BIN_NAME = "range bin of 125 m (0-based, top first)"

VERSION_ATTRIBUTE = "kustream_format_version"
_COORDINATES = ("time", "latitude", "longitude")
_HEIGHT = "height above the ellipsoid (m) = ((175 - bin) * 125 + ellipsoid_bin_offset) * cos(zenith_angle)"


def encode_netcdf(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> bytes:
    """The netCDF file's bytes. It is built in memory because HDF5 does not recover from a full disk."""
    buffer, count = io.BytesIO(), len(variables["scan"])
    format_facts = format_attributes(variables)
    with h5py.File(buffer, "w", track_order=True) as file:
        set_attributes(file.id, {**attributes, **format_facts})
        profile, bins = add_dimension(file, "profile", 0, count), add_dimension(file, "bin", 1, BIN_INDEX)
        set_attributes(bins, {"long_name": BIN_NAME, "comment": _HEIGHT})
        for name, field in fields_of(format_facts[VERSION_ATTRIBUTE]).items():
            own = {"long_name": field.long_name, **field.attributes}
            if name not in _COORDINATES:
                own["coordinates"] = " ".join(_COORDINATES)
            values = np.ascontiguousarray(variables[name], field.dtype)
            set_attributes(add_variable(file, name, values, (profile, bins)), own)
    return buffer.getvalue()


def format_attributes(names: Container[str]) -> dict[str, Any]:
    """The global attributes that say what a product with these variables is."""
    return {"Conventions": "CF-1.11", VERSION_ATTRIBUTE: max(f.since for name, f in FIELDS.items() if name in names)}


def fields_of(version: int) -> dict[str, Field]:
    return {name: field for name, field in FIELDS.items() if field.since <= version}


@contextmanager
def open_netcdf(
    source: str | os.PathLike[str] | IO[bytes], name: object = None, known: dict[str, Any] | None = None
) -> Iterator[tuple[h5py.File, dict[str, Any]]]:
    """A product's file with its global attributes. Any fault, in the body too, is a `KustreamError` that names it.

    Attributes that are `known` are not read again, which takes longer than reading a variable.
    """
    name = name or source
    try:
        with open_hdf5(source) as file, translate_errors():
            attributes = known or {key: plain(value) for key, value in file.attrs.items() if not key.startswith("_")}
            version = attributes.get(VERSION_ATTRIBUTE)
            if version is None and "pia_hb" in file:
                raise KustreamError(f"{name} has lost a product's global attributes; keep them when you save one")
            if version is None:
                raise KustreamError(f"{name} is not a kustream product; `kustream correct` makes one from a granule")
            if version > FORMAT_VERSION:
                raise KustreamError(f"{name} has product format {version}; {upgrade_advice(FORMAT_VERSION)}")
            yield file, attributes
    except GranuleError as error:
        if "classic netCDF" in str(error):
            raise KustreamError(
                f"{name} is classic netCDF; save it as netCDF-4, or convert it with `ncks -4`"
            ) from error
        raise KustreamError(f"{name}: {error}") from error


def profile_rows(file: h5py.File, attributes: Mapping[str, Any]) -> Array:
    """The rows that hold a profile. xarray's `where` leaves those that it masks in place, as missing values."""
    present = set(file)
    if missing := [name for name in fields_of(attributes[VERSION_ATTRIBUTE]) if name not in present]:
        raise GranuleError(
            "missing_datasets", f"the product lacks {', '.join(missing)}; keep all variables when you save one"
        )
    scan = file["scan"]
    return np.flatnonzero(decoded(scan, np.ravel(scan[()])) >= 0)


def read_variables(
    file: h5py.File, attributes: Mapping[str, Any], names: Sequence[str] = (), rows: Array | None = None
) -> dict[str, Array]:
    """The named variables that the file's format has, or all of them, each in its own type.

    `rows` are some of `profile_rows`, in any order. Only the stretch of the file that they span is read.
    """
    fields = fields_of(attributes[VERSION_ATTRIBUTE])
    rows = profile_rows(file, attributes) if rows is None else rows
    count = file["scan"].size
    return {name: _restored(file, name, count, rows) for name in names or fields if name in fields}


def packing_warning(file: h5py.File, attributes: Mapping[str, Any]) -> str | None:
    """What to tell the user of a product whose values were destroyed by `ncpdq`."""
    is_from_nco = "NCO" in attributes or "scale_factor" in file["ze"].attrs
    if lost := [
        name for name in fields_of(attributes[VERSION_ATTRIBUTE]) if is_from_nco and is_lost_in_packing(file[name])
    ]:
        return (
            f"packing has destroyed {', '.join(lost)}, which now read as missing; before `ncpdq`, replace NaN in the "
            "original with `ncatted -a _FillValue,,m,f,-32767`"
        )
    return None


def _restored(file: h5py.File, name: str, count: int, rows: Array) -> Array:
    dataset, field = file[name], FIELDS[name]
    start, stop = (int(rows.min()), int(rows.max()) + 1) if len(rows) else (0, 0)
    values = _stored_rows(dataset, field, count, slice(start, stop))
    if not np.array_equal(rows, np.arange(start, stop)):
        values = values[rows - start]
    values = decoded(dataset, values)
    if name == "time":
        values = milliseconds_since_1970(dataset, values)
    if values.dtype.kind == "f" and np.dtype(field.dtype).kind != "f":
        values = np.nan_to_num(np.rint(values), nan=-1)
    return np.ascontiguousarray(values, field.dtype)


def _stored_rows(dataset: h5py.Dataset, field: Field, count: int, rows: slice) -> Array:
    """As (profile,) or (profile, bin) with the top bin first, however the file was transposed or sorted."""
    shape = (count, BINS) if field.per_bin else (count,)
    values: Array
    if len(shape) == 2 and dataset.shape == shape[::-1] and (count != BINS or _starts_with_bin(dataset)):
        values = dataset[:, rows].T
    elif dataset.shape == shape:
        values = dataset[rows]
    elif count == 1 and dataset.shape == shape[1:]:
        values = np.reshape(dataset[()], shape)[rows]
    else:
        name = dataset.name.lstrip("/")
        raise GranuleError("bad_layout", f"{name} has shape {dataset.shape}, not {shape}; select whole profiles only")
    if len(shape) == 2 and "bin" in dataset.file and (np.diff(bins := dataset.file["bin"][()].astype(float)) < 0).any():
        values = values[:, np.argsort(bins)]
    return values


def _starts_with_bin(dataset: h5py.Dataset) -> bool:
    return any(scale.name == "/bin" for scale in dataset.dims[0].values())
