"""Arguments and output that several commands share."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kustream.core.errors import ConfigError, LibraryError
from kustream.system.files import as_path, printable

if TYPE_CHECKING:
    from kustream.sources.connect import Location
    from kustream.sources.granules import Granules
    from kustream.sources.selection import Selection
    from kustream.stream.config.config import Config

EXIT_FAILED, EXIT_USAGE = 1, 2
LINUX_ONLY = (
    "the services, the demo and the commands that use the bus run only on Linux; "
    "`fetch`, `library`, `correct`, `evaluate`, `plot`, `explain`, `export` and `compare` work here"
)

Locations = Annotated[
    list[str],
    typer.Argument(
        metavar="SOURCE",
        help="Granule files, folders, patterns, pps://nrt, pps://archive, earthdata://GPM_2AKu or s3://bucket/prefix.",
    ),
]
Start = Annotated[str | None, typer.Option(metavar="T", help="Start of the period, e.g. 2014-12-06T09:00Z.")]
End = Annotated[str | None, typer.Option(metavar="T", help="End of the period; a date includes its day.")]
Bbox = Annotated[str | None, typer.Option(metavar="W,S,E,N", help="Only granules that cross this box, in degrees.")]
ProductVersion = Annotated[str | None, typer.Option(metavar="V07", help="Only this product version.")]
Sample = Annotated[int | None, typer.Option(metavar="N", min=1, help="N granules, spread evenly over the period.")]
ConfigFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The YAML configuration.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Tiers = Annotated[str, typer.Option(metavar="LIST", help="Matchers to use; `envelope` alone is the paper's method.")]
Tolerance = Annotated[float, typer.Option(metavar="F", help="The envelope's relative PIA half-range, between 0 and 1.")]
Constraint = Annotated[
    str,
    typer.Option(
        metavar="auto|matched|best",
        help="Ze follows `pia_best` (best), the same but plain HB on a fallback (auto), or `pia` (matched).",
    ),
]
BeamFilling = Annotated[
    bool, typer.Option("--beam-filling/--no-beam-filling", help="Allow for rain that fills the beam unevenly.")
]


def complain(message: str) -> None:
    """One line on standard error."""
    print(printable(message, 4000), file=sys.stderr)


def report_failure(path: Path | str, error: Exception | None) -> None:
    if error:
        complain(f"failed: {path}: {error}")


def granules_in(locations: "Sequence[Location]", selection: "Selection | None" = None) -> "Granules":
    """List the locations, with a line about the files that were passed over."""
    from kustream.sources.granules import Granules

    ignored: dict[str, list[Path]] = {}
    try:
        return Granules.find(locations, selection, lambda path, reason: ignored.setdefault(reason, []).append(path))
    finally:
        for reason, (first, *others) in ignored.items():
            complain(f"ignored: {first}{f' and {len(others):,} more' if others else ''}: {reason}")


def require_linux() -> None:
    if sys.platform != "linux":
        raise ConfigError(LINUX_ONLY)


def config_file(location: "Location") -> Path:
    from kustream.sources.inputs import resolve

    return as_path(resolve(location))


def load_for_the_bus(path: Path) -> "Config":
    """The configuration of a service or an operator's command, with logging set up as it says."""
    require_linux()
    from kustream.stream.config.config_file import load_config
    from kustream.stream.service.logs import configure_logging

    config = load_config(config_file(path))
    configure_logging(config.log.format, config.log.level)
    return config


def finish(*, failures: int) -> None:
    """End with status 1 if any input failed."""
    if failures:
        raise typer.Exit(EXIT_FAILED)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def library_is_required() -> Iterator[None]:
    """A command that cannot start on the library that it was given has been misconfigured."""
    try:
        yield
    except LibraryError as error:
        raise ConfigError(str(error)) from error
