"""The result of correcting one granule."""

import io
import os
import warnings
from collections.abc import ItemsView, Iterable, Iterator, KeysView, Sequence, ValuesView
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError, KustreamWarning
from kustream.core.fields import FIELDS
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import bin_heights_m
from kustream.granules.opening import open_any
from kustream.granules.pairing import check_pairing
from kustream.products.joined import joined_attributes, read_parts
from kustream.products.netcdf import encode_netcdf, open_netcdf, packing_warning, profile_rows, read_variables
from kustream.products.storing import name_for, product_name, store_product
from kustream.sources.connect import Location
from kustream.sources.fetch import granule_file
from kustream.sources.inputs import BucketFile, InputFile, find_files, open_input, resolve
from kustream.sources.outputs import location_in, output_folder
from kustream.system.display import html_card
from kustream.system.files import PRODUCT_SUFFIX
from kustream.system.tuning import release_memory

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_LARGE_PROFILES = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Product:
    """Every raining land, coast and inland-water profile of one granule, corrected.

    It works like a dictionary of NumPy arrays with one row per profile, except that `len` counts the profiles. PIAs are
    two-way in dB, reflectivities in dBZ, heights in m and rain rates in mm/h. Get one from `correct` or `read_product`.

    Args:
        variables: The arrays by name.
        attributes: The granule, library and settings that it came from.

    Raises:
        KeyError: It is asked for a variable that it does not have.

    Example:
        >>> product = kustream.correct("granule.HDF5", "library")
        >>> product["ze"].shape == (len(product), 176)
        True
    """

    variables: dict[str, Array]
    attributes: dict[str, Any]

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
        facts = "".join(f"\n  {name:<10} {text}" for name, text in self._facts())
        return f"<kustream.Product of {self.attributes.get('granule')}{facts}>"

    def _repr_html_(self) -> str:
        rows = (
            (name, values.shape, *((FIELDS[name].long_name,) if name in FIELDS else ()))
            for name, values in self.items()
        )
        return html_card(f"kustream.Product of {self.attributes.get('granule')}", self._facts(), "Variables", rows)

    def _facts(self) -> Iterator[tuple[str, str]]:
        counts = ", ".join(
            f"{np.count_nonzero(self['match_flag'] == flag):,} {flag.name.lower()}" for flag in MatchFlag
        )
        yield "holds", f"{len(self):,} profiles, {np.count_nonzero(self['match_flag']):,} matched ({counts})"
        if len(self):
            first, last = np.array([self["time"].min(), self["time"].max()], "datetime64[ms]").astype("datetime64[s]")
            yield "time", f"{first} to {last} UTC"
        for label, name, unit in (("PIA", "pia", "dB"), ("rain rate", "rain_rate_near_surface", "mm/h")):
            if name in self.variables and np.isfinite(self[name]).any():
                yield label, f"median {np.nanmedian(self[name]):.2f}, greatest {np.nanmax(self[name]):.2f} {unit}"
        yield (
            "library",
            f"{self.attributes.get('library_id')}{' (SYNTHETIC data)' if self.attributes.get('synthetic') else ''}",
        )
        yield from (("warning", line) for line in str(self.attributes.get("warnings", "")).splitlines())

    def heights(self) -> Array:
        """Height of each bin above the ellipsoid in metres, (profile, bin).

        Example:
            >>> product.heights().shape == product["ze"].shape
            True
        """
        return bin_heights_m(self["ellipsoid_bin_offset"], self["zenith_angle"])

    def write(self, folder: Location) -> Path | str:
        """Write `<granule>.kustream.nc`, all or nothing, and return its path, or its address in a bucket.

        If the product of another granule or another subset has that name, this one gets eight more characters. An
        earlier result for the same rays is replaced. A `KustreamWarning` tells of either.

        Args:
            folder: Where it goes, such as ``"products"`` or ``"s3://bucket/products"``. It is made if need be.

        Raises:
            OSError: It cannot be written there.

        Example:
            >>> product.write("products").name
            'granule.kustream.nc'
        """
        store, content = output_folder(folder), encode_product(self)
        usual, earlier = product_name(self.attributes["granule"]), content
        with suppress(FileNotFoundError):
            earlier = store.get(name_for(store, self.attributes))
        name = store_product(store, self.attributes, content)
        if earlier != content:
            note = f"{name} held another result for this granule, which was replaced; use two folders to keep both"
            warnings.warn(note, KustreamWarning, stacklevel=2)
        elif name != usual:
            note = f"{usual} is the product of another granule or subset, so this one is called {name}"
            warnings.warn(note, KustreamWarning, stacklevel=2)
        return location_in(store, name)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset over `profile` and `bin`, with `time`, `latitude`, `longitude` and `height` (m) as coordinates.

        It shares the product's arrays. Flags carry CF's `flag_values` and `flag_meanings`.

        Raises:
            ConfigError: xarray is not installed.

        Example:
            >>> product.to_xarray().ze.dims
            ('profile', 'bin')
        """
        from kustream.products.datasets.layout import profile_dataset

        return profile_dataset(self.variables, self.attributes)

    def to_swath(self, granule: Any = None) -> "xarray.Dataset":
        """A Dataset on the granule's grid, which lines up with the official fields.

        Its dimensions are `scan`, `ray` and `bin`. Given an xarray object, it takes that one's dimension names, order,
        extent and coordinates instead, so ``product.to_swath(ds).pia - ds.piaFinal`` is right even for a crop of `ds`.

        Where the product has no profile, values are NaN, and the two keys are -1. The cubes take memory only when read.

        Args:
            granule: The product's granule, in any form that `correct` takes, or any part of it in xarray. With it,
                every ray gets its time, latitude and longitude, as `pcolormesh` needs. Without it, only those with a
                profile do.

        Raises:
            ConfigError: xarray is not installed, or the product is of another granule.
            GranuleError: The granule cannot be read.

        Example:
            >>> product.to_swath("granule.HDF5").ze.dims
            ('scan', 'ray', 'bin')
        """
        from kustream.products.datasets.grid import is_xarray, swath_dataset, swath_dataset_like

        check_one_granule(self)
        if granule is None:
            return swath_dataset(self.variables, self.attributes, None)
        if is_xarray(granule):
            return swath_dataset_like(self.variables, self.attributes, granule)
        with granule_file(granule, self.attributes["granule"]) as source, open_any(source) as (opened, _):
            check_pairing(self.variables, self.attributes, opened)
            return swath_dataset(self.variables, self.attributes, (opened.scan_times(), *opened.footprints()))

    def plot(
        self, variable: str | None = None, *, ray: int | None = None, bbox: str | Sequence[float] | None = None
    ) -> "Figure":
        """Draw the product, and return the matplotlib figure. A notebook shows it; elsewhere, call its `savefig`.

        Args:
            variable: Draw one map of this variable, such as ``"rain_rate"`` or ``"pia_best"``. By default, maps of the
                rain rate, PIA and quality flags, and height sections of Zm and Ze, around the most attenuated profile.
            ray: The ray of those sections. By default, the most attenuated.
            bbox: Show only this box: west, south, east and north in degrees.

        Raises:
            ConfigError: The product has no such variable, or no profile on that ray.

        Example:
            >>> product.plot("rain_rate").savefig("rain.png")
        """
        from kustream.plots.quicklook import draw_products, parse_map_box

        return draw_products([self], variable, ray=ray, box=parse_map_box(bbox))


def check_one_granule(product: Product) -> None:
    """Raise `ConfigError` for a file into which the user has joined several products."""
    if product.attributes.get("granules", 1) > 1:
        raise ConfigError(
            f"this file joins the products of {product.attributes['granule']}, and only one will do here; give the "
            "granule's own product, or save a selection of one granule"
        )


def encode_product(product: Product) -> bytes:
    """The bytes of its netCDF file."""
    if len(product) > _LARGE_PROFILES:
        release_memory()  # The file then takes the place of the batches' working memory.
    return encode_netcdf(product.variables, product.attributes)


def read_product(path: Location | BucketFile | IO[bytes]) -> Product:
    """Read a product that this or an earlier release wrote, even after another tool has filtered, packed or joined it.

    Args:
        path: A `.kustream.nc` file, here or in ``s3://``; a folder or pattern that finds only one; or a binary file
            object.

    Raises:
        KustreamError: The file is missing, damaged, no product, or from a newer release.

    Example:
        >>> kustream.read_product(product.write("products")) == product
        True
    """
    source, name = _one_product(path)
    with open_netcdf(source, name) as (netcdf, attributes):
        rows = profile_rows(netcdf, attributes)
        attributes = joined_attributes(read_parts(netcdf, attributes, rows)[0])
        if loss := packing_warning(netcdf, attributes):
            warnings.warn(f"{name}: {loss}", KustreamWarning, stacklevel=2)
        return Product(read_variables(netcdf, attributes, rows=rows), attributes)


def _one_product(given: Any) -> tuple[Path | IO[bytes], object]:
    """What h5py can open, and what to call it."""
    if callable(getattr(given, "read", None)) and not isinstance(given, os.PathLike):
        if isinstance(given, io.TextIOBase) or getattr(given, "closed", False):
            raise ConfigError("the product's file must be open, in binary mode ('rb')")
        return io.BytesIO(given.read()), "the open file"
    if isinstance(given, list | tuple):
        raise ConfigError(f"expected one product, not a {type(given).__name__}; kustream.open_products takes many")
    file, *others = find_products(given if isinstance(given, BucketFile) else resolve(given))
    if others:
        raise ConfigError(f"{given} has {len(others) + 1:,} products, and only one will do here, such as {file}")
    return open_input(file)[0], file


def find_products(locations: Location | BucketFile | Iterable[Location]) -> list[InputFile]:
    """The files named or matched by a pattern, and the products under the folders named, each once."""
    if found := find_files(locations, PRODUCT_SUFFIX):
        return found
    given = locations if isinstance(locations, list | tuple) else [locations]
    where = ", ".join(str(one) for one in given if isinstance(one, str | Path)) or "what was given"
    raise ConfigError(f"no product in {where}; their names end in {PRODUCT_SUFFIX}")
