"""The result of correcting one granule."""

import hashlib
import os
from collections.abc import ItemsView, Iterator, KeysView, ValuesView
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core.profiles import Array, bin_heights_m
from kustream.formats.netcdf import encode_netcdf, open_netcdf, read_variables
from kustream.system.files import GRANULE_SUFFIXES, PACKED_SUFFIXES, PRODUCT_SUFFIX, as_path, write_atomically

_MAX_NAME_BYTES = 255


@dataclass(frozen=True, eq=False, repr=False)
class Product:
    """Every raining land, coast and inland-water profile of one granule, corrected.

    It works like a dictionary of NumPy arrays with one row per profile, except that `len` counts the profiles.
    """

    variables: dict[str, Array]
    attributes: dict[str, Any]
    """The granule, library and settings that it came from."""

    def __getitem__(self, name: str) -> Array:
        if name not in self.variables:
            raise KeyError(f"no variable {name!r} in this product; it has {', '.join(self.variables)}")
        return self.variables[name]

    def __len__(self) -> int:
        return len(self["scan"])

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def keys(self) -> KeysView[str]:
        """The variables' names."""
        return self.variables.keys()

    def values(self) -> ValuesView[Array]:
        """The variables' arrays."""
        return self.variables.values()

    def items(self) -> ItemsView[str, Array]:
        """Each variable's name with its array."""
        return self.variables.items()

    def get(self, name: str, default: Any = None) -> Any:
        """A variable's array, or `default` if there is none of that name."""
        return self.variables.get(name, default)

    def __eq__(self, other: object) -> bool:
        """Equal variables, NaN included, from the same granule, library and settings. Writing changes nothing."""
        if not isinstance(other, Product):
            return NotImplemented
        shared = self.attributes.keys() & other.attributes.keys()
        return (
            self.keys() == other.keys()
            and all(np.array_equal(self.attributes[name], other.attributes[name]) for name in shared)
            and all(np.array_equal(values, other[name], equal_nan=True) for name, values in self.items())
        )

    def __repr__(self) -> str:
        facts = f"{len(self):,} profiles, {np.count_nonzero(self['match_flag']):,} matched"
        return f"<kustream.Product of {self.attributes.get('granule')}: {facts}>"

    def heights(self) -> Array:
        """Height of each bin above the ellipsoid in metres, (profile, bin)."""
        return bin_heights_m(self["ellipsoid_bin_offset"], self["zenith_angle"])

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write `<granule>.kustream.nc` into `folder`, all or nothing, and return its path."""
        path = as_path(folder) / product_name(self.attributes["granule"])
        write_atomically(path, encode_product(self))
        return path


def product_name(granule_name: str, mark: str = "") -> str:
    """A plain file name, whatever the granule is called. A `mark` tells it from another of that name."""
    stem, suffix = os.path.splitext(granule_name.replace("/", "_"))
    if suffix.lower() in PACKED_SUFFIXES:
        stem, suffix = os.path.splitext(stem)
    stem = stem if suffix.lower() in GRANULE_SUFFIXES else stem + suffix
    encoded = stem.encode()
    if len(encoded) + len(mark) + len(PRODUCT_SUFFIX) > _MAX_NAME_BYTES:
        stem = f"{encoded[:200].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"
    return stem + mark + PRODUCT_SUFFIX


def encode_product(product: Product) -> bytes:
    """The bytes of its netCDF file."""
    return encode_netcdf(product.variables, product.attributes)


def read_product(path: str | os.PathLike[str]) -> Product:
    """Read a product file that this or an earlier release wrote."""
    with open_netcdf(as_path(path)) as (file, attributes):
        return Product(read_variables(file, attributes), attributes)
