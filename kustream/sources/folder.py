"""The granules in a folder. A usual name is enough to make a file one; with any other name, its content decides.

inbox: incoming
"""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from kustream.core.errors import ConfigError, GranuleError, SourceError
from kustream.hdf5.container import open_regular
from kustream.hdf5.decompression import holds_hdf5
from kustream.hdf5.holes import blocks_of
from kustream.sources.entry import Entry
from kustream.sources.inside import look_inside
from kustream.sources.selection import Selection
from kustream.sources.source import Stream
from kustream.system.files import COMPRESSED_SUFFIXES, GRANULE_SUFFIXES, PRODUCT_SUFFIX, is_hidden, walk_files
from kustream.system.isolation import available_cores, map_isolated

IGNORED = {
    "temporary": "its name is hidden or temporary",
    "unknown_name": "neither its name nor its content is a granule's",
    "product": "it is a kustream product",
    "not_selected": "it is from before `watch.since`, or not of `watch.product_version`",
}

_TEMPORARY_SUFFIXES = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".download", ".aria2", "~")
_USUAL_SUFFIXES = tuple(suffix + packed for suffix in GRANULE_SUFFIXES for packed in ("", *COMPRESSED_SUFFIXES))


def ignored_by_name(name: str) -> str | None:
    """The key in `IGNORED`, for a name that rules a file out whatever it holds."""
    if is_hidden(name) or name.lower().endswith(_TEMPORARY_SUFFIXES):
        return "temporary"
    return "product" if name.lower().endswith(PRODUCT_SUFFIX) else None


def has_usual_name(name: str) -> bool:
    """Some downloaders leave the address's query in the name."""
    return any(part.lower().endswith(_USUAL_SUFFIXES) for part in (name, name.partition("?")[0]))


def ignore_reason(path: str) -> str | None:
    """The key in `IGNORED`, or None for a file to try. One that cannot be read is tried, so that it is reported."""
    name = os.path.basename(path)
    if (reason := ignored_by_name(name)) or has_usual_name(name):
        return reason
    if not os.path.isfile(path):
        return "unknown_name"
    try:
        with open_regular(path) as file:
            return None if holds_hdf5(file) else "unknown_name"
    except GranuleError:
        return None


def is_unmounted(folder: Path) -> bool:
    """A mount that is lost leaves an empty folder or none, so that is no listing from which files have vanished."""
    try:
        with os.scandir(folder) as entries:
            return next(entries, None) is None
    except OSError:
        return True


class Folder:
    """Local files and folders as one source. `on_ignored` hears of the files in them that are no granules."""

    filters_by_box, is_archive, lists_with_login = True, False, False
    login_advice: str | None = None

    def __init__(self, paths: list[Path], on_ignored: Callable[[Path, str], None] | None = None) -> None:
        self.address, self._paths, self._on_ignored = ", ".join(map(str, paths)), paths, on_ignored

    def list(self, selection: Selection) -> list[Entry]:
        """A file is opened only if its name does not tell whether it is wanted.

        One that fails stays, to be reported.
        """
        named = [Entry.named(str(path)) for path in find_granules(self._paths, self._on_ignored)]
        entries: dict[Entry, Entry | None] = {entry: entry for entry in named if selection.admits(entry)}
        unsure = [e for e in entries if selection.must_look_inside(e) or (selection.sample and not e.start)]
        look = functools.partial(_look_inside, selection=selection)
        for entry, found in map_isolated(look, unsure, jobs=available_cores()):
            entries[entry] = entry if isinstance(found, GranuleError) else found
        return list(filter(None, entries.values()))

    def list_around(self, address: str) -> Sequence[Entry]:
        for path in self._paths:
            if Path(address) != path and Path(address).is_relative_to(path) and is_unmounted(path):
                raise SourceError(f"{path} is empty or missing: is it mounted?")
        return [Entry.named(address)] if os.path.lexists(address) else []

    def owns(self, address: str) -> bool:
        return any(Path(address).is_relative_to(path) for path in self._paths)

    @contextmanager
    def open(self, address: str, offset: int) -> Iterator[Stream]:
        with open_regular(address) as file:
            status = os.fstat(file.fileno())
            yield Stream(blocks_of(file), 0, status.st_size, str(status.st_mtime_ns))


def _look_inside(entry: Entry, selection: Selection) -> Entry | None:
    return look_inside(entry.path, entry, selection)


def find_granules(paths: Sequence[Path], on_ignored: Callable[[Path, str], None] | None = None) -> list[Path]:
    """The files named, and the granules under the folders named, each once. `on_ignored` hears of the rest."""
    found: list[Path] = []
    for path in paths:
        if not path.is_dir():
            found.append(path)
            continue
        inside = []
        for entry in walk_files(str(path), {}):
            if isinstance(entry, OSError):
                inside.append(Path(entry.filename))  # So that it is reported like any input that cannot be read.
            elif (reason := ignore_reason(entry.path)) is None:
                inside.append(Path(entry.path))
            elif on_ignored:
                on_ignored(Path(entry.path), IGNORED[reason])
        found.extend(sorted(inside))
    if not found:
        raise ConfigError(f"no granule in {', '.join(map(str, paths))}: no file there is HDF5 or netCDF-4")
    first_names: dict[str, Path] = {}
    for path in found:
        first_names.setdefault(os.path.realpath(path), path)
    return list(first_names.values())
