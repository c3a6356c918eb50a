"""The state folder and the messages of release 1.0.0, which had no register."""

import os
import sqlite3
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

_SCAN_MS = {"TRMM": 600}
_GPM_SCAN_MS = 700


def ledger_jobs(ledger: sqlite3.Connection) -> list[tuple[str, str, float | None]]:
    """The id, path and Unix time of arrival of each job in `watcher.sqlite`, the only record that 1.0.0 kept."""
    rows = ledger.execute("SELECT id, path, arrived FROM jobs")
    return [(job, os.fsdecode(path), arrived) for job, path, arrived in rows]


def outcome_of_ledger_job(
    arrived: float | None, product: str | None, start: datetime | None, stop: datetime | None
) -> dict[str, Any]:
    """The register's columns for a job whose messages have left the bus.

    `product` is its product's name if that exists, and `start` and `stop` are the times in the granule's name. The
    ledger has no time of arrival for a file that was reported as broken.
    """
    if arrived is None:
        return {"state": "dismissed", "error": "it was reported as broken, and that message has left the bus"}
    if product is None:
        return {"state": "lost", "error": "it was published, but neither its result nor its product is on record"}
    first, last = (time and int(time.timestamp() * 1000) for time in (start, stop))
    return {"state": "done", "product": product, "first_scan_time": first, "last_scan_time": last}


def first_scan_time(last_scan_time: int, scans: int, satellite: str) -> int:
    """An estimate in ms since 1970, for a summary of 1.0.0, which gave only the time of the last scan."""
    return last_scan_time - (scans - 1) * _SCAN_MS.get(satellite, _GPM_SCAN_MS)


def retry_group(group: str) -> str:
    """The consumer group in whose offsets 1.0.0 recorded which dead letters it had retried.

    `retry` still moves them, so that the registers of other machines learn of it too.
    """
    return f"{group}.retry"


def retried_dead_letters(dead_letters: Iterable[tuple[str, int, int]], offsets: Mapping[int, int]) -> list[str]:
    """The ids of those dead letters, given as (id, partition, offset), that the retry group has passed."""
    return [name for name, partition, offset in dead_letters if offset < offsets.get(partition, 0)]


def retry_offsets(ends: Mapping[int, int], still_open: Iterable[tuple[int, int]]) -> dict[int, int]:
    """Where the retry group belongs in each partition: at the first open dead letter, or else at the end."""
    offsets = dict(ends)
    for partition, offset in still_open:
        offsets[partition] = min(offsets[partition], offset)
    return offsets
