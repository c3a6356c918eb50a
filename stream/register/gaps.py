"""The spans of observation time that no finished granule covers. Times are in ms since 1970."""

import itertools
import time
from collections.abc import Iterable
from datetime import UTC, datetime

from kustream.granules.names import start_in_name, stop_in_name
from kustream.stream.register.register import Register

Span = tuple[int, int]

SEAM_MS = 3000
"""Neighbouring granules are a scan apart, and a name gives its times only to the second. Less than this is no gap."""
_HOUR_MS = 3_600_000
_RECENT_MS = 5 * 24 * _HOUR_MS
"""About as long as the live feed keeps a granule."""
_LONGEST_GRANULE_MS = 39 * _HOUR_MS
"""The reader takes up to 200,000 scans, which are 0.7 s apart."""
_LONGEST_ORBIT_MS = 95 * 60_000
"""An orbit takes 93 minutes, and NASA's and JAXA's files hold one at most."""
_CLOCK_ERROR_MS = 24 * _HOUR_MS
"""How far a scan may lie in the future, in case this machine's clock is wrong."""

LATER_JOBS = "jobs AS later WHERE granule = jobs.granule AND state = 'done' AND finished > jobs.finished"
"""SQL for the jobs of the same name that were done after a row of `jobs`."""
_COVERING_JOBS = """
SELECT granule, uri, first_scan_time, last_scan_time,
    EXISTS (SELECT 1 FROM {later} AND uri = jobs.uri)
FROM jobs WHERE state = 'done' AND first_scan_time IS NOT NULL AND last_scan_time IS NOT NULL AND ({condition})
AND NOT EXISTS (
    SELECT 1 FROM {later} AND (product = jobs.product
        OR (uri = jobs.uri AND first_scan_time < jobs.last_scan_time AND last_scan_time > jobs.first_scan_time)))
"""
"""The last column says whether a later granule was done from the same address."""


def merged(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that touch or overlap joined."""
    joined: list[Span] = []
    for start, end in sorted(spans):
        if joined and start <= joined[-1][1] + SEAM_MS:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def granule_spans(register: Register, condition: str = "1", **values: float) -> list[tuple[str | None, Span]]:
    """The address and the span of each finished granule that meets an SQL condition, and has not been replaced.

    It is replaced by a later one with the same product, or from the same address with some of the same times or with a
    name of NASA's. A name such as `latest.h5` that is used again for other times replaces nothing: both products stay.
    """
    with register.database.transaction() as database:
        rows = database.execute(_COVERING_JOBS.format(condition=condition, later=LATER_JOBS), values).fetchall()
    spans = []
    for name, uri, first, last, is_address_reused in rows:
        if not (is_address_reused and start_in_name(name)) and (span := plausible_span(name, first, last)):
            spans.append((uri, span))
    return spans


def _latest_possible() -> int:
    return int(time.time() * 1000) + _CLOCK_ERROR_MS


def plausible_span(name: str, first: int, last: int) -> Span | None:
    """Earlier releases recorded any scan time that was a valid date, so one bad scan could stretch a span over years.

    Such a span is cut to the times in the granule's name. If the name has none, the granule covers nothing.
    """
    if last - first > _LONGEST_ORBIT_MS and (start := start_in_name(name)) and (stop := stop_in_name(name)):
        first, last = max(first, to_ms(start)), min(last, to_ms(stop))
    return (first, last) if first <= last <= min(first + _LONGEST_GRANULE_MS, _latest_possible()) else None


def pruned_spans(register: Register) -> list[Span]:
    """What is covered by the granules whose records have been pruned.

    Release 1.1.0 stored these spans joined, so a bad scan time may have taken one into the future. That span is ended
    where the live granules that are still on record take over.
    """
    first_on_record = """SELECT min(first_scan_time) FROM jobs
        WHERE state = 'done' AND replay_run IS NULL AND first_scan_time BETWEEN ? AND ?"""
    latest, spans = _latest_possible(), []
    with register.database.transaction() as database:
        for start, end in database.execute("SELECT first_scan_time, last_scan_time FROM covered").fetchall():
            if end > latest:
                (end,) = database.execute(first_on_record, (start, latest)).fetchone()
            if end is not None:
                spans.append((start, end))
    return spans


def covered(register: Register) -> list[Span]:
    """By the granules on record, and by those whose records have been pruned."""
    return merged([*(span for _, span in granule_spans(register)), *pruned_spans(register)])


def recent_live_period(register: Register) -> Span | None:
    """The five days up to the newest scan of the live feed, or the time since its first granule if that is shorter."""
    is_live = "state = 'done' AND replay_run IS NULL"
    # A first guess from the ordinary granules, so that only a few days of a long history need a closer look.
    query = f"""SELECT min(first_scan_time), max(last_scan_time) FROM jobs
        WHERE {is_live} AND last_scan_time - first_scan_time BETWEEN 0 AND ? AND last_scan_time <= ?"""
    with register.database.transaction() as database:
        oldest, newest = database.execute(query, (_LONGEST_ORBIT_MS, _latest_possible())).fetchone()
    since = (newest or 0) - _RECENT_MS
    spans = merged(span for _, span in granule_spans(register, f"{is_live} AND last_scan_time >= :since", since=since))
    if not spans:
        return None
    first = since if oldest is not None and oldest < since else spans[0][0]
    return max(first, spans[-1][1] - _RECENT_MS), spans[-1][1]


def recent_gaps(register: Register) -> list[Span]:
    """The gaps in the last five days of the live feed."""
    if not (period := recent_live_period(register)):
        return []
    spans = [span for _, span in granule_spans(register, "last_scan_time >= :since", since=period[0])]
    return gaps_between(merged(spans + pruned_spans(register)), *period)


def gaps_between(spans: list[Span], start: int | None = None, end: int | None = None) -> list[Span]:
    """From `start` to `end`, or else from the first scan that is covered to the last. `spans` must be merged."""
    first, last = (spans[0][0], spans[-1][1]) if spans else (end, start)
    first, last = first if start is None else start, last if end is None else end
    if first is None or last is None:
        return []
    edges = [(first, first), *(span for span in spans if span[1] >= first and span[0] <= last), (last, last)]
    return [(before[1], after[0]) for before, after in itertools.pairwise(edges) if after[0] - before[1] > SEAM_MS]


def to_ms(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def from_ms(time_ms: int) -> datetime:
    return datetime.fromtimestamp(time_ms / 1000, UTC)


def iso(time_ms: int) -> str:
    return from_ms(time_ms).isoformat(timespec="milliseconds").replace("+00:00", "Z")
