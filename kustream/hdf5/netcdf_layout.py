"""Lay netCDF-4 dimensions, variables and attributes out in an HDF5 file.

h5netcdf does the same, but takes three times as long over a product's fifty variables as over its data.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5p, h5s, h5t
from isal import isal_zlib

from kustream.core.arrays import Array

_CHUNK_ROWS = 256
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."
"""The format marks a dimension that has no values by these words."""


def add_dimension(file: h5py.File, name: str, number: int, size_or_values: int | Array) -> h5d.DatasetID:
    """`number` counts the file's dimensions from 0. netCDF has no empty dimension but an unlimited one."""
    if isinstance(size_or_values, int):
        unlimited = {} if size_or_values else {"maxshape": (None,)}
        dataset = file.create_dataset(name, (size_or_values,), ">f4", track_order=True, **unlimited)
        dataset.make_scale(f"{_NO_VARIABLE}{size_or_values:10}")
    else:
        dataset = file.create_dataset(name, data=size_or_values, track_order=True)
        dataset.make_scale(name)
    set_attributes(dataset.id, {"_Netcdf4Dimid": np.int32(number)})
    return dataset.id


def add_variable(file: h5py.File, name: str, values: Array, dimensions: Sequence[h5d.DatasetID]) -> h5d.DatasetID:
    """`values` has the first one or two of `dimensions`. A float's fill value is NaN, and a table is compressed."""
    settings, rows = h5p.create(h5p.DATASET_CREATE), max(1, min(_CHUNK_ROWS, len(values)))
    settings.set_attr_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    settings.set_obj_track_times(False)
    fill = np.full(1, np.nan, values.dtype) if values.dtype.kind == "f" else None
    if fill is not None:
        settings.set_fill_value(fill)
    if values.ndim > 1 or not len(values):
        settings.set_chunk((rows, *values.shape[1:]))
        settings.set_deflate(1)
    space = h5s.create_simple(values.shape, (len(values) or h5s.UNLIMITED, *values.shape[1:]))
    dataset = h5d.create(file.id, name.encode(), h5t.py_create(values.dtype), space, settings)
    for axis in range(values.ndim):
        h5ds.attach_scale(dataset, dimensions[axis], axis)
    set_attributes(dataset, {} if fill is None else {"_FillValue": fill})
    if values.ndim > 1:
        _write_chunks(dataset, values, rows)
    else:
        dataset.write(h5s.ALL, h5s.ALL, values)
    return dataset


def set_attributes(owner: h5d.DatasetID | h5py.h5g.GroupID, attributes: Mapping[str, Any]) -> None:
    """ASCII text is stored as netCDF's classic char type, which every reader knows."""
    for name, value in attributes.items():
        is_text = isinstance(value, str)
        if is_text and value and value.isascii():
            stored = np.array(value.encode())
        else:
            stored = np.array(value, h5py.string_dtype()) if is_text else np.asarray(value)
        in_file, in_memory, space = _attribute_layout(stored.dtype, stored.shape)
        h5a.create(owner, name.encode(), in_file, space).write(stored, in_memory)


@functools.lru_cache(maxsize=256)
def _attribute_layout(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[h5t.TypeID, h5t.TypeID, h5s.SpaceID]:
    """Making these takes longer than writing the attribute."""
    return h5t.py_create(dtype, logical=True), h5t.py_create(dtype), h5s.create_simple(shape)


def _write_chunks(dataset: h5d.DatasetID, values: Array, rows: int) -> None:
    """Compress with ISA-L, which is many times faster than HDF5's own zlib."""
    for start in range(0, len(values), rows):
        chunk = values[start : start + rows]
        if len(chunk) < rows:
            chunk = np.pad(chunk, ((0, rows - len(chunk)), (0, 0)), constant_values=np.nan)
        dataset.write_direct_chunk((start, 0), isal_zlib.compress(chunk.data.cast("B"), 1))
