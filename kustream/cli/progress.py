"""Show how far long work has come: a bar on a terminal, and elsewhere a line now and then."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

from kustream.cli.common import complain

if TYPE_CHECKING:
    from kustream.sources.granules import Granules
    from kustream.sources.prefetch import Progress

_FIRST_LINE_SECONDS, _LINE_SECONDS = 2.0, 15.0


@contextmanager
def shown(description: str, granules: "Granules") -> Iterator["Granules"]:
    """The granules, such that work on them shows its progress."""
    for note in granules.notes:
        complain(f"note: {note}")
    with progress(description) as show:
        yield replace(granules, on_progress=show)


@contextmanager
def progress(description: str) -> Iterator[Callable[["Progress"], None]]:
    """Yields the function to tell each new state to."""
    began, line_at, tenths = time.monotonic(), _FIRST_LINE_SECONDS, 0

    def as_line(state: "Progress") -> None:
        nonlocal line_at, tenths
        seconds, before, tenths = time.monotonic() - began, tenths, state.done * 10 // max(1, state.total)
        is_milestone = tenths > before and (state.total >= 20 or (state.received_bytes and tenths == 10))
        if is_milestone or (state.received_bytes and seconds >= line_at):
            complain(f"{description}: {_describe(state, seconds)}")
            line_at = seconds + _LINE_SECONDS

    if not sys.stderr.isatty():
        yield as_line
        return

    from rich import console
    from rich import progress as bars

    # No refreshing thread: the readers are forked from this process.
    columns = (bars.TextColumn(description), bars.BarColumn(20), bars.TextColumn("{task.description}"))
    terminal = console.Console(stderr=True)
    with bars.Progress(
        *columns, console=terminal, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda state: bar.update(
            task, completed=_share(state), description=_describe(state, time.monotonic() - began), refresh=True
        )


def _share(state: "Progress") -> float:
    return min(1, max(state.done / max(1, state.total), state.received_bytes / (state.expected_bytes or float("inf"))))


def _describe(state: "Progress", seconds: float) -> str:
    from rich.filesize import decimal

    parts, share = [f"{state.done:,} of {state.total:,}"], _share(state)
    if state.received_bytes:
        expected = f" of {decimal(state.expected_bytes)}" if state.expected_bytes and state.done < state.total else ""
        parts += [f"{decimal(state.received_bytes)}{expected} at {decimal(round(state.received_bytes / seconds))}/s"]
    if share:
        parts += [f"{timedelta(seconds=round(seconds * (1 - share) / share))} left"]
    return ", ".join(parts)
