"""The spans of observation time that no finished granule covers. Times are in ms since 1970."""

import itertools
from collections.abc import Iterable

from kustream.stream.register.register import Register

Span = tuple[int, int]

SEAM_MS = 3000
"""Neighbours are a scan apart, and a name gives its times only to the second. Less than this is no gap."""
_RECENT_MS = 5 * 86_400_000
"""About as long as the live feed keeps a granule."""


def merged(spans: Iterable[Span]) -> list[Span]:
    """`spans` must ascend by their start."""
    joined: list[Span] = []
    for start, end in spans:
        if joined and start <= joined[-1][1] + SEAM_MS:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def covered(register: Register) -> list[Span]:
    """By the granules on record, and by those whose records have been pruned."""
    query = """SELECT first_scan_time, last_scan_time FROM jobs
        WHERE state = 'done' AND last_scan_time >= first_scan_time UNION ALL SELECT * FROM covered ORDER BY 1"""
    with register.database.transaction() as database:
        return merged(database.execute(query))


def recent_gaps(register: Register) -> list[Span]:
    """The gaps in the five days up to the newest scan."""
    spans = covered(register)
    return gaps_between(spans, max(spans[0][0], spans[-1][1] - _RECENT_MS)) if spans else []


def gaps_between(spans: list[Span], start: int | None = None, end: int | None = None) -> list[Span]:
    """From `start` to `end`, or else from the first scan that is covered to the last."""
    first, last = (spans[0][0], spans[-1][1]) if spans else (end, start)
    first, last = first if start is None else start, last if end is None else end
    if first is None or last is None:
        return []
    edges = [(first, first), *(span for span in spans if span[1] >= first and span[0] <= last), (last, last)]
    return [(before[1], after[0]) for before, after in itertools.pairwise(edges) if after[0] - before[1] > SEAM_MS]
