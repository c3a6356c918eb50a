"""Build a library from granules, here or on a server."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from kustream.core.attenuation import Coefficients
from kustream.core.errors import ConfigError, GranuleError, KustreamWarning, LibraryError
from kustream.library_store.intake import GranuleStandards
from kustream.library_store.journal import Journal
from kustream.library_store.library import Library, open_library
from kustream.library_store.locations import folder_to_write
from kustream.library_store.manifest import MANIFEST
from kustream.library_store.writer import LibraryWriter, write_library
from kustream.sources.connect import Location
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
from kustream.sources.selection import Selection, Time
from kustream.system.files import printable
from kustream.system.isolation import job_count


@dataclass
class BuildReport:
    """What became of each granule given to `build_library`. A remote granule's path only names it.

    Args:
        added: The granules that were read into the library.
        repeated: Those whose standards it had already.
        failed: Each granule that could not be used, with its error.
        warnings: What the user should know, though nothing failed.
        standards: How many the library has now.

    Example:
        >>> report = kustream.build_library("archive", "library", append=True)
        >>> report.added
        []
    """

    added: list[Path] = field(default_factory=list)
    repeated: list[Path] = field(default_factory=list)
    failed: dict[Path, GranuleError] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    standards: int = 0


def build_library(
    granules: Location | Iterable[Location],
    folder: Location,
    *,
    append: bool = False,
    coefficients: Coefficients | None = None,
    jobs: int | None = None,
    on_file: Callable[[Path, GranuleError | None], None] | None = None,
    start: Time | None = None,
    end: Time | None = None,
    bbox: str | Sequence[float] | None = None,
    product_version: str | None = None,
    sample: int | None = None,
) -> BuildReport:
    """Build a library from the reliable ocean rain in granules, or add to one.

    A bad file is skipped and reported. Remote granules are deleted once they are read, and a build that was interrupted
    does not download them again.

    Args:
        granules: Files, folders, or sources such as ``"earthdata://GPM_2AKu"``.
        folder: The library's folder, or ``"s3://bucket/prefix"``.
        append: Add to the library there instead of replacing it.
        coefficients: The k-Ze relations. By default the published ones, or those of the library appended to.
        jobs: How many processes read files. By default, one for each core.
        on_file: Called with each file and its error, or None.
        start, end, bbox, product_version, sample: Which granules to take, as in `fetch`.

    Returns:
        What became of each granule.

    Raises:
        LibraryError: No standard was found, or another build is running. The library is as it was.
        ConfigError: An argument is wrong, or there is no granule.
        SourceError: A server is down, or refuses the login.

    Example:
        >>> report = kustream.build_library("archive", "library")
        >>> report.failed
        {}
    """
    if not isinstance(coefficients, Coefficients | None):
        raise ConfigError(f"coefficients must be a kustream.Coefficients, not {type(coefficients).__name__}")
    selection = Selection.of(start, end, bbox, product_version, sample)
    found = Granules.find(granules, selection_to_append(folder, selection) if append else selection)
    report = build_from(found, folder, append=append, coefficients=coefficients, jobs=jobs, on_file=on_file)
    report.warnings[:0] = found.notes
    for warning in report.warnings:
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return report


def selection_to_append(location: Location, selection: Selection) -> Selection:
    """Prefer the product version of the library at `location`. If it is missing or damaged, the build says so."""
    with suppress(LibraryError), folder_to_write(location, MANIFEST) as folder:
        return open_library(folder).provenance.prefer_own_version(selection)
    return selection


def build_from(
    granules: Granules,
    location: Location,
    *,
    append: bool = False,
    coefficients: Coefficients | None = None,
    jobs: int | None = None,
    on_file: Callable[[Path, GranuleError | None], None] | None = None,
) -> BuildReport:
    """`build_library`, for granules that have been listed."""
    granules, report, jobs = granules.required(), BuildReport(), job_count(jobs)
    with folder_to_write(location, MANIFEST if append else None) as folder:
        with write_library(folder, coefficients, append=append) as writer:
            if append and not writer.base:
                report.warnings.append(f"there was no library in {location} to append to, so this is a new one")
            journal = Journal(folder, writer.coefficients)
            for entry, source in _read_all(granules, writer.base, journal, jobs, folder):
                if isinstance(source, GranuleError):
                    report.failed[entry.path] = source
                else:
                    (report.added if source and writer.add(source) else report.repeated).append(entry.path)
                    report.warnings += [f"{entry.name}: {source.warning}"] if source and source.warning else []
                if on_file:
                    on_file(entry.path, report.failed.get(entry.path))
            if report.failed and not writer.standards:
                path, error = next(iter(report.failed.items()))
                others = "no usable standard in the rest" if report.added else "so there is no usable standard"
                count = f"{len(report.failed)} of {len(granules)} granules failed"
                raise LibraryError(f"{count}, {others}. The first was {path}: {error}") from error
            report.warnings += _duplicates_of_another_version(writer)
            writer.publish()
        library = open_library(folder)
    journal.clear()
    report.standards = len(library)
    report.warnings += filter(None, [library.mixture_warning])
    return report


def _duplicates_of_another_version(writer: LibraryWriter) -> Iterator[str]:
    for version, count in sorted(writer.left_out_by_version.items()):
        yield (
            f"{count:,} standards of {version} were left out, since the library has the same observations in another "
            f"product version; to change to {version}, build the library anew from that version alone"
        )


def _read_all(
    granules: Granules, base: Library | None, journal: Journal, jobs: int, folder: Path
) -> Iterator[tuple[Entry, GranuleStandards | GranuleError | None]]:
    """Each granule's standards, in order, however often the build was interrupted. None if `base` has the granule."""
    known: dict[bytes, set[tuple[int, int]]] = {}
    for name, size, mtime_ns in base.sources[["name", "size", "mtime_ns"]].tolist() if base else ():
        known.setdefault(name, set()).add((size, mtime_ns))
    had = {entry for entry in granules.entries if _is_among(entry, known.get(printable(entry.name).encode(), set()))}
    kept = {entry for entry in granules.entries if entry.is_remote and journal.recall(entry)}
    unread = granules.only(entry for entry in granules.entries if entry not in had and entry not in kept)
    with closing(unread.map(journal.read, jobs=jobs, folder=folder)) as reading:
        for entry in granules.entries:
            if entry in had or entry in kept:
                yield entry, None if entry in had else journal.recall(entry)
            elif (source := next(reading)[1]) is not None:
                yield entry, source
        next(reading, None)  # Running it to its end reports the final progress.


def _is_among(entry: Entry, files: set[tuple[int, int]]) -> bool:
    """`files` are the sizes and times of the library's sources of that name. NASA never uses a name twice."""
    if entry.is_remote:
        return any(entry.size in (None, size) for size, _ in files)
    try:
        status = entry.path.stat()
    except OSError:
        return False
    return (status.st_size, status.st_mtime_ns) in files
