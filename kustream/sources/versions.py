"""Choose one product version for each time, where an archive has several. Their calibration differs."""

import bisect
import itertools
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from kustream.sources.entry import Entry
from kustream.sources.selection import Selection, in_time_order
from kustream.sources.source import Source

ONLINE_VERSIONS = ("V08", "V07")
"""Those in NASA's archives, the newest first."""
_STRETCHES_NAMED = 12


def list_selected(source: Source, selection: Selection) -> tuple[list[Entry], str | None]:
    """The granules that `selection` admits, and a note on the versions taken, if there was a choice to make."""
    entries = list(filter(selection.admits, source.list(selection)))
    if not source.is_archive or len(set(map(_version_of, entries)) - {""}) < 2:
        return entries, None
    chosen = choose_versions(entries, selection.preferred_version)
    return chosen, f"{source.address} has several product versions; taking {_describe(chosen)}"


def choose_versions(entries: Sequence[Entry], preferred: str | None = None) -> list[Entry]:
    """Granules that cover every time that `entries` cover, each time in one version.

    The `preferred` version is taken wherever it exists. For the rest, a version that has all of it is taken alone, so
    that versions are not mixed without need. If there is none, each time gets its newest version.
    """
    by_version: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_version[_version_of(entry)].append(entry)
    chosen = by_version.pop("", []) + (by_version.pop(preferred[:3], []) if preferred else [])
    candidates = [_not_covered(by_version[version], chosen) for version in sorted(by_version, reverse=True)]
    for own in candidates:
        if not any(_not_covered(other, own) for other in candidates if other is not own):
            return chosen + own
    for own in candidates:
        chosen += _not_covered(own, chosen)
    return chosen


def _describe(entries: Sequence[Entry]) -> str:
    """Such as "V07 for 2020-01-01 to 2020-01-05, V08 for 2020-01-06"."""
    dated = in_time_order([entry for entry in entries if entry.start and entry.version])
    stretches = []
    for version, (first, *rest) in itertools.groupby(dated, _version_of):
        days = dict.fromkeys(f"{entry.start:%Y-%m-%d}" for entry in (first, *rest[-1:]))
        stretches.append(f"{version} for {' to '.join(days)}")
    if len(stretches) > _STRETCHES_NAMED:
        stretches[_STRETCHES_NAMED:] = [f"and {len(stretches) - _STRETCHES_NAMED:,} more changes of version"]
    return ", ".join(stretches)


def _version_of(entry: Entry) -> str:
    """V07 for V07A: a new letter is no new calibration. Empty if the version or the time is unknown."""
    return entry.version[:3] if entry.version and entry.start else ""


def _not_covered(entries: Sequence[Entry], others: Sequence[Entry]) -> list[Entry]:
    """Those whose middle lies in none of `others`. The ends of an orbit shift by seconds between versions."""
    spans = sorted(_span(other) for other in others if _version_of(other))
    starts = [start for start, _ in spans]
    latest_stops = list(itertools.accumulate((stop for _, stop in spans), max))

    def is_covered(entry: Entry) -> bool:
        start, stop = _span(entry)
        middle = start + (stop - start) / 2
        started = bisect.bisect_right(starts, middle)
        return started > 0 and latest_stops[started - 1] >= middle

    return [entry for entry in entries if not is_covered(entry)]


def _span(entry: Entry) -> tuple[datetime, datetime]:
    assert entry.start
    return entry.start, entry.stop or entry.start
