"""Arguments and output that several commands share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from kustream.core.errors import ConfigError, LibraryError
from kustream.system.files import printable

EXIT_FAILED, EXIT_USAGE = 1, 2

Granules = Annotated[list[Path], typer.Argument(metavar="PATH", help="Granule files, or folders of them.")]
ConfigFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The YAML configuration.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Tiers = Annotated[str, typer.Option(metavar="LIST", help="Matchers to use; `envelope` alone is the paper's method.")]
Tolerance = Annotated[float, typer.Option(metavar="F", help="The envelope's relative PIA half-range, between 0 and 1.")]
Constraint = Annotated[str, typer.Option(metavar="matched|best", help="End Ze on `pia`, or on `pia_best`.")]


def complain(message: str) -> None:
    """One line on standard error."""
    print(printable(message, 4000), file=sys.stderr)


def report_failure(path: Path, error: Exception | None) -> None:
    if error:
        complain(f"failed: {path}: {error}")


def granules_in(paths: list[Path]) -> list[Path]:
    """The granules among files and folders, with a line about the files that were passed over."""
    from kustream.sources.folder import find_granules

    ignored: dict[str, list[Path]] = {}
    try:
        return find_granules(paths, lambda path, reason: ignored.setdefault(reason, []).append(path))
    finally:
        for reason, (first, *others) in ignored.items():
            complain(f"ignored: {first}{f' and {len(others):,} more' if others else ''}: {reason}")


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


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances a bar on a terminal, and elsewhere prints a line for each tenth of a long job."""
    if not sys.stderr.isatty():
        done = 0

        def advance(steps: int) -> None:
            nonlocal done
            done += steps
            if total >= 20 and done * 10 // total > (done - steps) * 10 // total:
                complain(f"{description}: {done:,} of {total:,}")

        yield advance
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # No refreshing thread: the readers are forked from this process.
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    options = {"auto_refresh": False, "transient": True, "redirect_stdout": sys.stdout.isatty()}
    with Progress(*columns, console=Console(stderr=True), **options) as bar:  # type: ignore[arg-type]
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.update(task, advance=steps, refresh=True)
