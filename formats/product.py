"""The result of correcting one granule, and its CF netCDF-4 file."""

import hashlib
import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import deflate
import h5netcdf
import h5py
import numpy as np

from kustream.core.errors import GranuleError, KustreamError, upgrade_advice
from kustream.core.profiles import BIN_INDEX, BINS, Array, bin_heights_m
from kustream.formats.container import check_container, open_regular
from kustream.formats.fields import FIELDS, Field
from kustream.system.files import GRANULE_SUFFIXES, PRODUCT_SUFFIX, write_atomically

FORMAT_VERSION = 2

_VERSION_ATTRIBUTE = "kustream_format_version"
_COORDINATES = ("time", "latitude", "longitude")
_CHUNK_PROFILES = 256
_MAX_NAME_BYTES = 255
_HEIGHT = "height above the ellipsoid (m) = ((175 - bin) * 125 + ellipsoid_bin_offset) * cos(zenith_angle)"


@dataclass(frozen=True)
class Product:
    """Every raining land, coast and inland-water profile of one granule, corrected.

    `product["pia"]` is a NumPy array with one row per profile; `len(product)` counts the profiles.
    """

    variables: dict[str, Array]
    attributes: dict[str, Any]
    """The granule, library and settings that it came from."""

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    def __len__(self) -> int:
        return len(self["scan"])

    def heights(self) -> Array:
        """Height of each bin above the ellipsoid in metres, (profile, bin)."""
        return bin_heights_m(self["ellipsoid_bin_offset"], self["zenith_angle"])

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write `<granule>.kustream.nc` into `folder`, all or nothing, and return its path."""
        path = Path(folder) / product_name(self.attributes["granule"])
        write_atomically(path, encode_product(self))
        return path


def product_name(granule_name: str) -> str:
    """A plain file name, whatever the granule is called."""
    stem, suffix = os.path.splitext(granule_name.replace("/", "_"))
    stem = stem if suffix.lower() in GRANULE_SUFFIXES else stem + suffix
    encoded = stem.encode()
    if len(encoded) + len(PRODUCT_SUFFIX) > _MAX_NAME_BYTES:
        stem = f"{encoded[:200].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"
    return stem + PRODUCT_SUFFIX


def encode_product(product: Product) -> bytes:
    """The netCDF file's bytes. It is built in memory because HDF5 does not recover from a full disk."""
    buffer = io.BytesIO()
    version = max(field.since for name, field in FIELDS.items() if name in product.variables)
    fields = _fields_of(version)
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update({name: _attribute(value) for name, value in product.attributes.items()})
        file.attrs.update({"Conventions": _attribute("CF-1.11"), _VERSION_ATTRIBUTE: version})
        file.dimensions = {"profile": len(product), "bin": BINS}
        bins = file.create_variable("bin", ("bin",), data=BIN_INDEX)
        bins.attrs.update(long_name=_attribute("range bin of 125 m (0-based, top first)"), comment=_attribute(_HEIGHT))
        for name, field in fields.items():
            fill = np.float32("nan") if field.dtype == "<f4" else None
            if field.per_bin:
                layout = {"chunks": (_chunk_profiles(product), BINS), "compression": "gzip", "compression_opts": 1}
                variable = file.create_variable(name, ("profile", "bin"), field.dtype, fillvalue=fill, **layout)
            else:
                variable = file.create_variable(name, ("profile",), data=product[name], fillvalue=fill)
            attributes = {"long_name": field.long_name, **field.attributes}
            if name not in _COORDINATES:
                attributes["coordinates"] = " ".join(_COORDINATES)
            variable.attrs.update({key: _attribute(value) for key, value in attributes.items()})
    with h5py.File(buffer, "r+") as file:
        for name, field in fields.items():
            if field.per_bin:
                _write_chunks(file[name], product[name], _chunk_profiles(product))
    return buffer.getvalue()


def _fields_of(version: int) -> dict[str, Field]:
    return {name: field for name, field in FIELDS.items() if field.since <= version}


def _attribute(value: Any) -> Any:
    """ASCII text is stored as netCDF's classic char type, which every reader knows."""
    return np.bytes_(value) if isinstance(value, str) and value and value.isascii() else value


def _chunk_profiles(product: Product) -> int:
    return max(1, min(_CHUNK_PROFILES, len(product)))


def _write_chunks(dataset: h5py.Dataset, values: Array, rows: int) -> None:
    """Compress with libdeflate, which is several times faster than HDF5's own zlib."""
    chunk = np.empty((rows, BINS), dataset.dtype)
    for start in range(0, len(values), rows):
        part = values[start : start + rows]
        chunk[: len(part)], chunk[len(part) :] = part, np.nan
        dataset.id.write_direct_chunk((start, 0), deflate.zlib_compress(chunk.data.cast("B"), 1))


def read_product(path: str | os.PathLike[str]) -> Product:
    """Read a product file that this or an earlier release wrote."""
    try:
        with open_regular(path) as raw:
            check_container(raw)
        with h5py.File(path, "r") as file:
            version = file.attrs.get(_VERSION_ATTRIBUTE)
            if version is None:
                raise KustreamError(f"{path} is not a kustream product; `kustream correct` makes one from a granule")
            if version > FORMAT_VERSION:
                advice = upgrade_advice(FORMAT_VERSION)
                raise KustreamError(f"{path} has product format {version}; {advice}")
            attributes = {name: _plain(value) for name, value in file.attrs.items() if not name.startswith("_")}
            return Product({name: file[name][()] for name in _fields_of(version)}, attributes)
    except (GranuleError, OSError, KeyError) as error:
        raise KustreamError(f"{path}: {error}") from error


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode() if isinstance(value, bytes) else value
