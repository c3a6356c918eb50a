"""`kustream.open_products`, `kustream.export` and `kustream.explain`."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from kustream.core.errors import KustreamWarning
from kustream.library_store.library import Library, open_library
from kustream.products.export import export_granule
from kustream.products.product import Product, check_one_granule, find_products, read_product
from kustream.sources.connect import Location
from kustream.sources.fetch import granule_file
from kustream.sources.outputs import OutputFile

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


def open_products(products: Location | Iterable[Location], *, drop_repeats: bool = False) -> "xarray.Dataset":
    """Many products as one Dataset over `profile`, in time order. Values are read only when they are used.

    It has the variables and units of `Product.to_xarray`, and the coordinate `granule`, which names each profile's.
    If the products differ in `library_id`, `constraint`, `beam_filling`, `tiers` or `tolerance`, it warns, and that
    setting becomes a coordinate too.

    Args:
        products: Files, folders or patterns, here or in ``s3://``. ``**`` stands for any depth of folders.
        drop_repeats: Keep an observation once, though overlapping granules repeat it. It is taken from the newest
            product version, and from the archive rather than the live feed.

    Raises:
        ConfigError: There is no product, or xarray is not installed.
        KustreamError: A file is damaged, or is no product.

    Example:
        >>> rain = kustream.open_products("products", drop_repeats=True)
        >>> by_granule = rain.rain_rate_near_surface.groupby("granule").max()
    """
    from kustream.products.datasets.many import many_dataset

    dataset, mixtures = many_dataset(find_products(products), drop_repeats=drop_repeats)
    for warning in mixtures:
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return dataset


def export(product: Product | Location, granule: Location, out: Location, *, matched_only: bool = False) -> Path | str:
    """Write a copy of the granule with our PIA (dB), Ze (dBZ) and near-surface values in place of the official ones.

    Args:
        product: A product or its file.
        granule: The granule that it was made from, or a folder or source that has it. It is never changed.
        out: The new file; or a folder, in which it gets the granule's name. A final slash means a folder.
        matched_only: Leave the official values on the rays where we have only the HB fallback.

    Returns:
        The new file, or its address in a bucket.

    Raises:
        ConfigError: The product is of another granule, or `out` is an original.
        GranuleError: The granule cannot be read.

    Example:
        >>> kustream.export(product, "granule.HDF5", "exported.HDF5").name
        'exported.HDF5'
    """
    exported = export_granule(_as_product(product), granule, OutputFile.of(out), matched_only=matched_only)
    for warning in exported.warnings:
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return exported.location


def explain(
    product: Product | Location,
    library: Library | Location,
    scan: int | None = None,
    ray: int | None = None,
    *,
    latitude: float | None = None,
    longitude: float | None = None,
    granule: Location | None = None,
) -> "Figure":
    """Draw why one profile got its PIA (dB) and rain rate (mm/h): its column, its standards, and each estimate.

    With neither numbers nor a position, it takes the profile with the highest rain rate.

    Args:
        product: A product or its file.
        library: The product's library, or one that holds the same standards.
        scan, ray: The profile, counted from 0.
        latitude, longitude: Take the profile nearest to this position in degrees. It must lie within 10 km.
        granule: The file that the product was made from. With it, the official values are shown too.

    Raises:
        ConfigError: There is no such profile, or the library or the granule is another.
        LibraryError: The library is missing or damaged.
        GranuleError: The granule cannot be read.

    Example:
        >>> kustream.explain(product, "library", granule="granule.HDF5").savefig("why.png")
    """
    from kustream.explanation.choice import choose_profile
    from kustream.explanation.explanation import explain_profile
    from kustream.explanation.picture import draw_explanation

    opened = library if isinstance(library, Library) else open_library(library, verify=True)
    product = _as_product(product)
    check_one_granule(product)
    row = choose_profile(product, scan, ray, latitude, longitude)
    with granule_file(granule, product.attributes["granule"]) as path:
        return draw_explanation(explain_profile(product, opened, row, path))


def _as_product(product: Product | Location) -> Product:
    return product if isinstance(product, Product) else read_product(product)
