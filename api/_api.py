"""The objects behind the public names."""

import os
import warnings
from collections.abc import Iterable

from kustream.core.attenuation import Coefficients as Coefficients
from kustream.core.attenuation import PowerLaw as PowerLaw
from kustream.core.errors import ConfigError as ConfigError
from kustream.core.errors import GranuleError as GranuleError
from kustream.core.errors import KustreamError as KustreamError
from kustream.core.errors import KustreamWarning as KustreamWarning
from kustream.core.errors import LibraryError as LibraryError
from kustream.core.matching.matches import DEFAULT_TOLERANCE, TIERS, MatchSettings, split_tiers
from kustream.correction.pipeline import correct_granule, kustream_version, warnings_of
from kustream.formats.product import Product as Product
from kustream.formats.product import read_product as read_product
from kustream.library_store.build import BuildReport as BuildReport
from kustream.library_store.build import build_library as build_library
from kustream.library_store.library import Library as Library
from kustream.library_store.library import open_library as open_library

__version__ = kustream_version()


def correct(
    granule: str | os.PathLike[str],
    library: Library | str | os.PathLike[str],
    *,
    tiers: str | Iterable[str] = TIERS,
    tolerance: float = DEFAULT_TOLERANCE,
    constraint: str = "matched",
) -> Product:
    """Correct one granule's raining land profiles, in this process.

    `library` is an open library, or its folder, which is then verified first. `tiers="envelope"` is the
    paper's method alone, and `tolerance` its f₀. `constraint="best"` ends Ze on `pia_best` instead of `pia`.
    Raises `GranuleError` for a file that cannot be processed.
    """
    settings = MatchSettings(split_tiers(tiers) if isinstance(tiers, str) else tuple(tiers), tolerance, constraint)
    if not isinstance(library, Library):
        library = open_library(library, verify=True)
    product = correct_granule(granule, library, settings)
    for warning in warnings_of(product.attributes):
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return product
