"""`kustream gaps`: find the missing times, and plan the replay that fills them from whichever source has them."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kustream.core.errors import ConfigError, SourceError
from kustream.sources.connect import open_source
from kustream.sources.inputs import resolve_inputs
from kustream.sources.selection import Selection
from kustream.stream.config.config import Config
from kustream.stream.register import listing
from kustream.stream.register.gaps import Span, covered, from_ms, gaps_between, granule_spans, merged, to_ms
from kustream.stream.register.register import Register
from kustream.stream.replay.ledger import replayed_paths
from kustream.stream.replay.plan import Orbit, Plan, plan_replay

FEED, FEED_ARCHIVE = "pps://nrt", "pps://archive"
_MARGIN_MS = 1500
"""A name gives its times to the second, so a neighbour's may reach this far into a gap."""
_FEED_DELAY_MS = 3 * 3_600_000
"""The live feed delivers a scan up to two and a half hours after it was made."""


def find_gaps(register: Register, period: Selection) -> list[Span]:
    """A period with a start and no end runs to now. No gap reaches into the future."""
    now = int(time.time() * 1000)
    start, end = (min(to_ms(limit), now) if limit else None for limit in (period.start, period.end))
    return gaps_between(covered(register), start, now if end is None and start is not None else end)


def is_due(gap: Span) -> bool:
    """Whether the live feed should have delivered some of it by now."""
    return gap[0] < time.time() * 1000 - _FEED_DELAY_MS


@dataclass
class Fill:
    missing: list[Span]
    """What no source has."""
    plan: Plan = field(default_factory=lambda: Plan([], request="gaps --fill"))
    already_queued: int = 0
    searched: list[Path | str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    """Why a source or a file could not be used."""


def plan_fill(config: Config, register: Register, gaps: list[Span], given: Sequence[str] = ()) -> Fill:
    """Take from each source in turn what the ones before it lack. `given` replaces the configured sources.

    A granule that is done already is not taken, since it would leave the same gap. One that has failed is the last
    resort.
    """
    fill = Fill(merged(gaps))
    done = {uri for uri, _ in granule_spans(register)}
    queued, failed = (listing.addresses_in_state(register, state) for state in ("queued", "failed"))

    def take(location: Path | str, orbits: list[Orbit]) -> None:
        wanted = [orbit for orbit in orbits if _may_fill(orbit, fill.missing)]
        new = [orbit for orbit in wanted if orbit.uri not in queued]
        fill.already_queued += len(wanted) - len(new)
        fill.plan.orbits += new
        if new and location not in fill.plan.given:
            fill.plan.given.append(location)
        spans = merged(span for orbit in wanted if (span := _span_of(orbit)))
        fill.missing = [rest for gap in fill.missing for rest in gaps_between(spans, *gap)]

    last_resort = []
    for location in resolve_inputs(given) if given else _configured_sources(config, fill):
        if not fill.missing:
            break
        fill.searched.append(location)
        try:
            orbits = [orbit for orbit in _orbits_in(location, config, fill) if orbit.uri not in done]
        except (ConfigError, SourceError) as error:
            if given and isinstance(error, ConfigError):
                raise
            fill.obstacles.append(f"{location}: {error}")
            continue
        take(location, [orbit for orbit in orbits if orbit.uri not in failed])
        last_resort.append((location, [orbit for orbit in orbits if orbit.uri in failed]))
    for location, orbits in last_resort:
        take(location, orbits)
    fill.plan.orbits = sorted({orbit.uri: orbit for orbit in fill.plan.orbits}.values(), key=lambda orbit: orbit.start)
    return fill


def _configured_sources(config: Config, fill: Fill) -> list[Path | str]:
    """All that the workers may read: the inbox or the source, then folders, then other servers."""
    others = list(replayed_paths(config) if config.roots is None else config.roots)
    if config.source == FEED and config.roots is None:
        others.append(FEED_ARCHIVE)
    elif config.source == FEED and FEED_ARCHIVE not in others:
        fill.obstacles.append(f"{FEED_ARCHIVE} was not searched, because it is not in `roots`")
    others.sort(key=lambda location: isinstance(location, str))
    return list(dict.fromkeys(filter(None, [config.inbox, config.source, *others])))


def _orbits_in(location: Path | str, config: Config, fill: Fill) -> Iterator[Orbit]:
    """An archive is asked about each gap. Any other source is listed whole anyway, so it is asked once."""
    is_archive = isinstance(location, str) and open_source(location).is_archive
    for start, end in fill.missing if is_archive else [(fill.missing[0][0], fill.missing[-1][1])]:
        period = Selection(from_ms(start), from_ms(end), version=config.watch.product_version)
        plan = plan_replay([location], config, period, overlap=True)
        fill.obstacles += [f"{path}: {error}" for path, error in plan.failed.items()]
        fill.plan.notes += [note for note in plan.notes if note not in fill.plan.notes]
        yield from plan.orbits


def _span_of(orbit: Orbit) -> Span | None:
    """None for a remote granule whose name gives no time."""
    start, stop = orbit.entry.start, orbit.entry.stop
    return (to_ms(start), to_ms(stop or start)) if start else None


def _may_fill(orbit: Orbit, gaps: list[Span]) -> bool:
    if (span := _span_of(orbit)) is None:
        return bool(gaps)
    return any(span[0] < end - _MARGIN_MS and span[1] > start + _MARGIN_MS for start, end in gaps)
