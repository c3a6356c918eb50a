"""`kustream.compare`."""

import tempfile
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kustream.core.errors import ConfigError, KustreamWarning
from kustream.products.product import Product, find_products
from kustream.sources.connect import Location
from kustream.sources.outputs import local_folder
from kustream.system.isolation import job_count

if TYPE_CHECKING:
    import xarray


def compare(
    products: Product | Location | Iterable[Product | Location],
    granule: Location | Iterable[Location],
    radar: Location | Iterable[Location],
    *,
    out: Location | None = None,
    max_minutes: float = 5.0,
    field: str | None = None,
    band: str | None = None,
    ground_corrected: bool = False,
    jobs: int | None = 1,
) -> "xarray.Dataset":
    """Match products with ground radars, and judge our Ze and the official Z against them. It needs the extra `ground`.

    A file that cannot be used is passed over with a `KustreamWarning`.

    Args:
        products: Products, or their files, folders or patterns.
        granule: The granules that they were made from, as files or folders. Their names do not matter.
        radar: Ground radar volumes in ODIM, CfRadial or NEXRAD level II, as files or folders.
        out: A folder in which to write compare.json, compare.html and matched.nc too.
        max_minutes: How far the middle of a radar's scan may be from the overpass.
        field: The radars' reflectivity field, if not the usual one.
        band: ``"S"``, ``"C"`` or ``"X"``, for radars whose files do not say. Otherwise they are taken as S band.
        ground_corrected: The field of C-band and X-band radars is corrected for attenuation, so rank on them too.
        jobs: Files worked on at once, each in its own process. None means one for each core.

    Returns:
        The matched volumes, over the dimension `volume`. `ground`, `zm`, `official` and `kustream` are S-band
        reflectivities in dBZ. The attribute `verdict` says which correction is better, if the data can tell, and
        `report` is the text of compare.json.

    Raises:
        ConfigError: An argument is wrong, the extra is not installed, or no product overlaps a radar volume.
        KustreamError: So many files failed that nothing is left to compare.

    Example:
        >>> matched = kustream.compare(product, "granule.HDF5", "volumes")
        >>> error_db = matched.kustream - matched.ground - matched.calibration_offset
        >>> error_db.where(matched.layer == 0).groupby("radar").std().dims
        ('radar',)
    """
    folder = None if out is None else local_folder(out)
    from kustream.ground.comparison import Settings, run_comparison
    from kustream.ground.report import VOLUMES_NAME, check_output_folder, write_report
    from kustream.ground.volumes import read_netcdf

    settings, given = Settings(max_minutes, field, band, ground_corrected), _listed(products)
    if not given:
        raise ConfigError("no product was given")
    files = [one for one in given if not isinstance(one, Product)]
    sources = [*(one for one in given if isinstance(one, Product)), *(find_products(files) if files else ())]
    with tempfile.TemporaryDirectory(prefix="kustream-") as scratch:
        check_output_folder(folder := folder or Path(scratch))
        with run_comparison(
            sources,
            _listed(granule),
            _listed(radar),
            settings,
            jobs=job_count(jobs),
            show_progress=lambda stage: nullcontext(lambda state: None),
            on_failure=lambda name, reason: None,
        ) as comparison:
            report = write_report(comparison, folder, with_page=out is not None)
        matched = read_netcdf(folder / VOLUMES_NAME)
    failures = [f"passed over {failure['file']}: {failure['reason']}" for failure in report["failures"]]
    for warning in (*failures, *report["warnings"]):
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return matched


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | Product) else [given]
