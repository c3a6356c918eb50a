"""`kustream.fetch` and `kustream.list_granules`."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from kustream.core.errors import GranuleError, KustreamWarning
from kustream.sources.connect import Location
from kustream.sources.fetch import fetch_granules
from kustream.sources.granules import Granules
from kustream.sources.outputs import local_folder
from kustream.sources.selection import Selection, Time


def fetch(
    source: Location | Iterable[Location],
    folder: Location,
    *,
    start: Time | None = None,
    end: Time | None = None,
    bbox: str | Sequence[float] | None = None,
    product_version: str | None = None,
    sample: int | None = None,
) -> list[Path]:
    """Download granules into a folder. Those that are already there are not downloaded again.

    Args:
        source: ``"pps://nrt"``, ``"pps://archive"``, ``"earthdata://GPM_2AKu"``, ``"s3://bucket/prefix"``, or a folder.
        folder: Where the granules go.
        start, end: The period, as text or datetimes, in UTC unless they name a zone. A date as the end includes its
        day.
        bbox: West, south, east and north in degrees. Only granules that cross this box are kept, each whole.
        product_version: Such as ``"V07"``.
        sample: Take this many, spread evenly over the period, and the same ones each time.

    Returns:
        The files of the selected granules.

    Raises:
        GranuleError: Some granule could not be had. The others are in the folder.
        SourceError: The server is down, or (as `LoginError`) refuses the login.
        ConfigError: An argument is wrong.

    Example:
        >>> paths = kustream.fetch("earthdata://GPM_2AKu", "granules", start="2020-01-01", end="2020-12-31", sample=2)
        >>> len(paths)
        2
    """
    target = local_folder(folder)
    fetched = list(fetch_granules(_find(source, Selection.of(start, end, bbox, product_version, sample)), target))
    for warning in filter(None, (one.warning for one in fetched)):
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    if failed := [(one.entry.address, one.error) for one in fetched if one.error]:
        address, error = failed[0]
        raise GranuleError(
            error.cause, f"{len(failed)} of {len(fetched)} granules failed. The first was {address}: {error}"
        )
    return sorted(one.path for one in fetched if one.outcome != "left out")


def list_granules(
    source: Location | Iterable[Location],
    *,
    start: Time | None = None,
    end: Time | None = None,
    bbox: str | Sequence[float] | None = None,
    product_version: str | None = None,
    sample: int | None = None,
) -> list[str]:
    """The addresses of a source's granules, without downloading any.

    Args:
        source, start, end, bbox, product_version, sample: As in `fetch`.

    Returns:
        An address for each granule, which `correct`, `fetch` and `build_library` take as they take a path.

    Raises:
        SourceError: The server is down, or refuses the login.
        ConfigError: An argument is wrong.

    Example:
        >>> addresses = kustream.list_granules("pps://nrt")
        >>> product = kustream.correct(addresses[-1], "library")
    """
    return [entry.address for entry in _find(source, Selection.of(start, end, bbox, product_version, sample)).entries]


def _find(source: Location | Iterable[Location], selection: Selection) -> Granules:
    granules = Granules.find(source, selection)
    for note in granules.notes if granules else [granules.nothing_found]:
        warnings.warn(note, KustreamWarning, stacklevel=3)
    return granules
