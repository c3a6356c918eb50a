"""`kustream.correct`."""

import functools
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, cast

from kustream.core.errors import ConfigError, GranuleError, KustreamWarning
from kustream.core.matching.matches import DEFAULT_TOLERANCE, TIERS, MatchSettings, split_tiers
from kustream.correction.pipeline import correct_granule, warnings_of
from kustream.library_store.library import Library, open_library
from kustream.products.product import Product
from kustream.sources.connect import Location
from kustream.sources.granules import Granules
from kustream.sources.inputs import needs_listing, resolve
from kustream.sources.selection import Selection, Time

if TYPE_CHECKING:
    import h5py
    import xarray


def correct(
    granule: "Location | IO[bytes] | h5py.File | xarray.Dataset | xarray.DataTree",
    library: Library | Location,
    *,
    tiers: str | Iterable[str] = TIERS,
    tolerance: float = DEFAULT_TOLERANCE,
    constraint: str = "auto",
    beam_filling: bool = True,
    start: Time | None = None,
    end: Time | None = None,
    bbox: str | Sequence[float] | None = None,
    product_version: str | None = None,
) -> Product:
    """Correct one granule's raining land profiles.

    Args:
        granule: A path; a source's address, which is downloaded and then deleted; an open h5py file or binary file
            object; or an xarray DataTree or Dataset, such as gpm-api's. A gpm-api subset keeps its scan and ray
            numbers.
        library: An open `Library`, or its folder or bucket, which is then verified first.
        tiers: The matchers to use. ``"envelope"`` alone is the paper's method.
        tolerance: The envelope's relative PIA half-range, between 0 and 1.
        constraint: What Ze and the rain rate follow. ``"best"`` is ``pia_best`` with beam filling. ``"auto"`` is the
            same, but plain HB on a fallback profile. ``"matched"`` is ``pia``: the similar-profile method by itself.
        beam_filling: Allow for rain that fills the beam unevenly, judged from each profile's neighbours.
        start, end, bbox, product_version: Narrow a source down to one granule, as in `fetch`.

    Returns:
        The corrected profiles: reflectivity in dBZ, PIA in dB, rain rate in mm/h.

    Raises:
        GranuleError: The granule cannot be processed; ``cause`` says why.
        LibraryError: The library is missing or damaged.
        ConfigError: An argument is wrong, or the source has more or fewer granules than one.
        SourceError: A server is down, or refuses the login.

    Example:
        >>> product = kustream.correct("granule.HDF5", "library", constraint="best")
        >>> product["ze"].shape[1]
        176
    """
    settings = MatchSettings(
        split_tiers(tiers) if isinstance(tiers, str) else tuple(tiers), tolerance, constraint, beam_filling
    )
    selection = Selection.of(start, end, bbox, product_version)
    if not isinstance(library, Library):
        library = open_library(library, verify=True)
    if isinstance(granule, str | os.PathLike):
        granule = resolve(granule)
    if (isinstance(granule, str | os.PathLike) and needs_listing(granule)) or selection != Selection():
        selection = library.provenance.prefer_own_version(selection)
        product = _correct_listed(Granules.find(cast(Location, granule), selection).required(), library, settings)
    else:
        product = correct_granule(granule, library, settings)
    for warning in filter(None, [*warnings_of(product.attributes), library.size_warning]):
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return product


def _correct_listed(granules: Granules, library: Library, settings: MatchSettings) -> Product:
    if len(granules) > 1:
        advice = "narrow it down with start and end, or call this for each address in kustream.list_granules(...)"
        raise ConfigError(f"{granules.sources[0].address} has {len(granules):,} granules; {advice}")
    ((_, outcome),) = granules.map(functools.partial(_correct_file, library, settings), jobs=1)
    if outcome is None or isinstance(outcome, GranuleError):
        raise outcome or ConfigError(granules.nothing_found)
    return outcome


def _correct_file(library: Library, settings: MatchSettings, path: Location, entry: object) -> Product:
    return correct_granule(path, library, settings)
