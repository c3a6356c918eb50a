"""The granules that a command was given, wherever they are, and a job run over them."""

import functools
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from kustream.core.errors import ConfigError, GranuleError
from kustream.sources.connect import Location, open_source
from kustream.sources.entry import Entry
from kustream.sources.folder import Folder
from kustream.sources.inputs import BucketPattern, resolve_inputs
from kustream.sources.prefetch import Prefetch, Progress
from kustream.sources.selection import Selection, in_time_order
from kustream.sources.source import Source
from kustream.sources.versions import list_selected
from kustream.system.isolation import map_isolated

Result = TypeVar("Result")


@dataclass(frozen=True)
class Granules:
    entries: list[Entry]
    selection: Selection
    sources: list[Source]
    notes: list[str] = field(default_factory=list)
    """What the user should know about how they were chosen."""
    on_progress: Callable[[Progress], None] = lambda progress: None

    @classmethod
    def find(
        cls,
        locations: Location | Iterable[Location],
        selection: Selection | None = None,
        on_ignored: Callable[[Path, str], None] | None = None,
    ) -> "Granules":
        """List the sources. Files come in the order given, and then remote granules, oldest first."""
        selection = selection or Selection()
        given = resolve_inputs(locations)
        paths, patterns = (
            [p for p in given if isinstance(p, Path)],
            [BucketPattern.of(p) for p in given if isinstance(p, str)],
        )
        remote = [open_source(pattern.root) for pattern in patterns]
        local: list[Source] = [Folder(paths, on_ignored)] if paths or not remote else []
        entries = [entry for source in local for entry in source.list(selection)]
        listed: dict[str, Entry] = {}
        notes = []
        for source, pattern in zip(remote, patterns, strict=True):
            selected, note = list_selected(source, selection)
            listed |= {entry.address: entry for entry in selected if pattern.matches(entry.address)}
            notes += [note] if note else []
            if selection.box and not source.filters_by_box:
                notes.append(
                    f"{source.address} cannot filter by box, so each granule of the period is listed; "
                    "once downloaded, it is left out if its swath misses the box"
                )
        entries += in_time_order(list(listed.values()))
        return cls(selection.pick(entries), selection, [*local, *remote], notes)

    def __len__(self) -> int:
        return len(self.entries)

    def only(self, entries: Iterable[Entry]) -> "Granules":
        return replace(self, entries=list(entries))

    @property
    def nothing_found(self) -> str:
        filters = "" if self.selection == Selection() else " fits the period, box and product version asked for"
        return f"no granule in {', '.join(source.address for source in self.sources)}{filters}"

    def required(self) -> "Granules":
        """Raises `ConfigError` if there are none."""
        if not self.entries:
            raise ConfigError(self.nothing_found)
        return self

    def source_of(self, entry: Entry) -> Source:
        return next(source for source in self.sources if source.owns(entry.address))

    def prefetch(self, entries: Sequence[Entry], folder: Path | None) -> Prefetch:
        sources = {entry: self.source_of(entry) for entry in entries}
        return Prefetch(sources, self.selection, folder or Path(tempfile.gettempdir()), self.on_progress)

    def map(
        self, function: Callable[[os.PathLike[str], Entry], Result], *, jobs: int, folder: Path | None = None
    ) -> Generator[tuple[Entry, Result | GranuleError | None], None, None]:
        """Call `function` on each granule's file in a child process, and yield the outcomes in order.

        A remote granule lies on the disk of `folder` only while it is needed. Its outcome is None if its content shows
        that it was not asked for.
        """
        local, remote = [e for e in self.entries if not e.is_remote], [e for e in self.entries if e.is_remote]
        self.on_progress(Progress(0, len(self)))
        for done, outcome in enumerate(map_isolated(functools.partial(_on_file, function), local, jobs=jobs), 1):
            self.on_progress(Progress(done, len(self)))
            yield outcome
        if remote:
            yield from self.prefetch(remote, folder).map(function, jobs=jobs)


def _on_file(function: Callable[[os.PathLike[str], Entry], Result], entry: Entry) -> Result:
    return function(entry.path, entry)
