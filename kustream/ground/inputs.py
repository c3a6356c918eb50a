"""The granules and radar volumes of a comparison. They must be on a disk, since each is opened more than once."""

from collections.abc import Iterable
from pathlib import Path

from kustream.core.errors import ConfigError
from kustream.sources.connect import Location
from kustream.sources.folder import find_granules, ignored_by_name
from kustream.sources.inputs import find_files, resolve_inputs


def granule_files(locations: Iterable[Location]) -> list[Path]:
    return find_granules(_local(locations, "granule"))


def radar_files(locations: Iterable[Location]) -> list[Path]:
    """A radar volume may have any name, so all files in a folder are tried, but temporary ones and products."""
    given = _local(locations, "radar volume")
    named, files = set(given), [file for file in find_files(given, "") if isinstance(file, Path)]
    if not (found := [file for file in files if file in named or not ignored_by_name(file.name)]):
        raise ConfigError(f"no radar volume in {', '.join(map(str, given))}")
    return found


def _local(locations: Iterable[Location], kind: str) -> list[Path]:
    found = resolve_inputs(locations)
    if not found:
        raise ConfigError(f"no {kind} was given")
    if address := next((one for one in found if isinstance(one, str)), None):
        scheme = address.partition(":")[0]
        raise ConfigError(f"expected a local {kind} or folder, not an address in {scheme}://; download it first")
    return [Path(one) for one in found]
