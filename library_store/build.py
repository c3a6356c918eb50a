"""Build a library from granule files."""

import functools
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from kustream.core.attenuation import Coefficients
from kustream.core.errors import GranuleError
from kustream.library_store.intake import read_source
from kustream.library_store.writer import write_library
from kustream.system.files import find_granules, printable
from kustream.system.isolation import available_cores, map_isolated


@dataclass
class BuildReport:
    """What became of each file given to `build_library`."""

    added: list[Path] = field(default_factory=list)
    repeated: list[Path] = field(default_factory=list)
    """Already in the library, or given twice."""
    failed: dict[Path, GranuleError] = field(default_factory=dict)


def build_library(
    granules: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    folder: str | os.PathLike[str],
    *,
    append: bool = False,
    coefficients: Coefficients | None = None,
    jobs: int | None = None,
    on_file: Callable[[Path, GranuleError | None], None] | None = None,
) -> BuildReport:
    """Build the library in `folder` from granule files and folders, or with `append` add to it.

    Files are read by `jobs` processes (default: one per core), and `on_file` is told of each. A bad file
    is skipped and reported. Raises `LibraryError`, leaving the folder as it was, if no standard is found.
    """
    paths = find_granules([granules] if isinstance(granules, str | os.PathLike) else granules)
    report = BuildReport()
    tell = on_file or (lambda path, error: None)
    with write_library(Path(folder), coefficients, append=append) as writer:
        known = set(writer.base.sources[["name", "size", "mtime_ns"]].tolist()) if writer.base else set()
        unread = []
        for path in paths:
            if _file_identity(path) in known:
                report.repeated.append(path)
                tell(path, None)
            else:
                unread.append(path)
        read = functools.partial(read_source, coefficients=writer.coefficients)
        for path, source in map_isolated(read, unread, jobs=jobs or available_cores()):
            if isinstance(source, GranuleError):
                report.failed[path] = source
            else:
                (report.added if writer.add(source) else report.repeated).append(path)
            tell(path, report.failed.get(path))
        writer.publish()
    return report


def _file_identity(path: Path) -> tuple[bytes, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return printable(path.name).encode(), status.st_size, status.st_mtime_ns
