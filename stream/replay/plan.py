"""Which granules a replay sends, and in what order."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeAlias

from kustream.core.errors import ConfigError, GranuleError, LibraryError
from kustream.sources.connect import Location
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
from kustream.sources.inputs import resolve_inputs
from kustream.sources.inside import look_inside
from kustream.sources.selection import Selection, in_time_order
from kustream.stream.bus.messages import short_hash
from kustream.stream.config.config import Config
from kustream.stream.service.inspection import inspect
from kustream.stream.service.roots import Roots
from kustream.system.isolation import available_cores

Finder: TypeAlias = Callable[[Sequence[Location], Selection], Granules]


@dataclass(frozen=True)
class Orbit:
    start: datetime
    entry: Entry
    status: os.stat_result | None = None
    """Of a local file."""

    @property
    def uri(self) -> str:
        return self.entry.address if self.entry.is_remote else self.entry.path.as_uri()


@dataclass
class Plan:
    given: list[Path | str]
    request: str
    """Equal for equal arguments, which is how an interrupted replay is recognised."""
    orbits: list[Orbit] = field(default_factory=list)
    outside_period: int = 0
    """How many granules were left out for their time."""
    failed: dict[Path, GranuleError] = field(default_factory=dict)
    """Files that cannot be read, or that have no start time."""
    notes: list[str] = field(default_factory=list)


def plan_replay(
    locations: Sequence[Location],
    config: Config,
    selection: Selection,
    find: Finder = Granules.find,
    *,
    overlap: bool = False,
) -> Plan:
    """The selected granules, oldest first, each once. Without `overlap`, a local file goes by its start alone."""
    given = sorted((p if isinstance(p, str) else Path(os.path.abspath(p)) for p in resolve_inputs(locations)), key=Path)
    period = (limit and limit.timestamp() for limit in (selection.start, selection.end))
    others = filter(None, (selection.box, selection.version, selection.sample, overlap))
    plan, roots = Plan(given, short_hash(*map(str, given), *period, *others)), Roots.of(config, tuple(given))
    try:
        if paths := [location for location in given if isinstance(location, Path)]:
            _add_files(
                plan, find(paths, Selection(box=selection.box, version=selection.version)), selection, roots, overlap
            )
        if addresses := [location for location in given if isinstance(location, str)]:
            _add_remote(plan, find(addresses, _prefer_library_version(replace(selection, sample=None), config)), roots)
    except GranuleError as error:
        raise ConfigError(f"{error}. Add its {'source' if '://' in str(error) else 'folder'} to `roots`.") from None
    orbits = {orbit.entry: orbit for orbit in plan.orbits}
    unique = _without_copies([orbits[entry] for entry in in_time_order(list(orbits))])
    plan.orbits = [orbits[entry] for entry in Selection(sample=selection.sample).pick([o.entry for o in unique])]
    return plan


def _prefer_library_version(selection: Selection, config: Config) -> Selection:
    """Only if the library is in a local folder: one in a bucket would first have to be downloaded."""
    from kustream.library_store.library import open_library

    with suppress(LibraryError, OSError):
        if isinstance(config.library, Path) and not selection.version:
            return open_library(config.library).provenance.prefer_own_version(selection)
    return selection


def _add_files(plan: Plan, granules: Granules, selection: Selection, roots: Roots, overlap: bool) -> None:
    for entry in granules.entries:
        roots.containing(entry.path)
    dated = [entry for entry in granules.entries if entry.start]
    for entry, found in granules.only(e for e in granules.entries if not e.start).map(_dated, jobs=available_cores()):
        if isinstance(found, GranuleError):
            plan.failed[entry.path] = found
        elif found:
            dated.append(found)
    for entry in dated:
        if not (entry.start and selection.admits(entry if overlap else replace(entry, stop=None))):
            plan.outside_period += 1
            continue
        try:
            plan.orbits.append(Orbit(entry.start, entry, entry.path.stat()))
        except OSError as error:
            plan.failed[entry.path] = GranuleError("unreadable", f"cannot read the file: {error.strerror}")


def _add_remote(plan: Plan, granules: Granules, roots: Roots) -> None:
    """Nothing is downloaded here, so a granule is queued unless its listing shows that it is not wanted."""
    latest = max((entry.start for entry in granules.entries if entry.start), default=datetime.now(UTC))
    for entry in granules.entries:
        roots.source_of(entry.address)
        plan.orbits.append(Orbit(entry.start or latest, entry))
    plan.notes += [note for note in granules.notes if "product versions" in note]  # The others are about downloads.
    if unsure := sum(map(granules.selection.must_look_inside, granules.entries)):
        plan.notes.append(
            f"the listing does not tell whether {unsure:,} granules fit the box and filters, so all are queued"
        )


def _dated(path: os.PathLike[str], entry: Entry) -> Entry:
    found = look_inside(path, entry, Selection())
    if not (found and found.start):
        raise GranuleError("bad_layout", "neither its name nor its content gives a start time")
    return found


def _without_copies(orbits: list[Orbit]) -> list[Orbit]:
    """Only files of equal start and size are read and compared; hashing a whole archive would take days."""
    same_start_and_size = Counter((orbit.start, orbit.status.st_size) for orbit in orbits if orbit.status)
    unique: dict[object, Orbit] = {}
    for orbit in orbits:
        identity: object = (orbit.start, orbit.entry.revision or orbit.entry.address)
        if orbit.status and same_start_and_size[orbit.start, orbit.status.st_size] > 1:
            identity = orbit.start, inspect(orbit.entry.path, orbit.status).job
        unique.setdefault(identity, orbit)
    return list(unique.values())
