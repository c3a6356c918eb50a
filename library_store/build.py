"""Build a library from granule files."""

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from kustream.core.attenuation import Coefficients
from kustream.core.errors import ConfigError, GranuleError, KustreamWarning, LibraryError
from kustream.library_store.intake import read_source
from kustream.library_store.library import open_library
from kustream.library_store.writer import write_library
from kustream.sources.folder import find_granules
from kustream.system.files import as_path, printable
from kustream.system.isolation import job_count, map_isolated


@dataclass
class BuildReport:
    """What became of each file given to `build_library`."""

    added: list[Path] = field(default_factory=list)
    repeated: list[Path] = field(default_factory=list)
    """All their standards were in the library already, or in a file given before."""
    failed: dict[Path, GranuleError] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    """What the user should know, though nothing failed."""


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
    report, folder, jobs = BuildReport(), as_path(folder), job_count(jobs)
    if not isinstance(coefficients, Coefficients | None):
        raise ConfigError(f"coefficients must be a kustream.Coefficients, not {type(coefficients).__name__}")
    tell = on_file or (lambda path, error: None)
    with write_library(folder, coefficients, append=append) as writer:
        if append and not writer.base:
            report.warnings.append(f"there was no library in {folder} to append to, so this is a new one")
        known = set(writer.base.sources[["name", "size", "mtime_ns"]].tolist()) if writer.base else set()
        unread = []
        for path in paths:
            if _file_identity(path) in known:
                report.repeated.append(path)
                tell(path, None)
            else:
                unread.append(path)
        read = functools.partial(read_source, coefficients=writer.coefficients)
        for path, source in map_isolated(read, unread, jobs=jobs):
            if isinstance(source, GranuleError):
                report.failed[path] = source
            else:
                (report.added if writer.add(source) else report.repeated).append(path)
                report.warnings += [f"{path.name}: {source.warning}"] if source.warning else []
            tell(path, report.failed.get(path))
        if report.failed and not writer.standards:
            path, error = next(iter(report.failed.items()))
            others = "no usable standard in the rest" if report.added else "so there is no usable standard"
            count = f"{len(report.failed)} of {len(paths)} granules failed"
            raise LibraryError(f"{count}, {others}. The first was {path}: {error}") from error
        writer.publish()
    report.warnings += filter(None, [open_library(folder).mixture_warning])
    for warning in report.warnings:
        warnings.warn(warning, KustreamWarning, stacklevel=2)
    return report


def _file_identity(path: Path) -> tuple[bytes, int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return printable(path.name).encode(), status.st_size, status.st_mtime_ns
