"""Questions to the register. SQLite itself formats the long answers, which Python would take seconds over."""

import itertools
import json
import math
import re
import sqlite3
import time
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from kustream.core.errors import ConfigError
from kustream.stream.register.register import Register
from kustream.system.files import printable

_COUNTS = ("first_scan_time", "last_scan_time", "profiles", "corrected", "fallback", "bad_scans")
_SHARED = ("granule", "state", "uri", "arrived", "cause", "error")
_OF_JOBS = {
    "job": "id",
    "product": "iif(is_pruned, NULL, product)",
    "error": "iif(is_pruned, 'its product has been pruned', error)",
}
_OF_JOBS |= {name: name for name in ("finished", *_COUNTS, "library_id", "replay_run")}
_LINE = """printf('%-9s %-19s  %-19s  %s  %s', {state}, coalesce(datetime({arrived}, 'unixepoch'), '-'),
    coalesce(datetime({finished}, 'unixepoch'), '-'), {granule}, rtrim(
        iif({profiles} IS NULL, '',
            printf('%,d profiles, %,d fallback, library %s  ', {profiles}, {fallback}, {library_id}))
        || coalesce({product} || ' ', '') || coalesce({cause} || ': ', '') || coalesce({error}, '')))"""
HEADING = f"{'state':<9} {'arrived (UTC)':<19}  {'finished':<19}  granule, and its result or cause"
_LINES_AT_ONCE = 1000
_RECENT_JOBS, _RECENT_SECONDS = 50, 600
_MADE_WITH = """state = 'done' AND library_id = :library AND NOT is_pruned AND NOT EXISTS (
    SELECT 1 FROM jobs AS later WHERE granule = jobs.granule AND state = 'done' AND product = jobs.product
    AND (finished, rowid) > (jobs.finished, jobs.rowid))"""
"""The jobs that last wrote their product. A later job that is queued or has failed leaves that product as it is."""


class ProductRecord(NamedTuple):
    job: str
    granule: str
    uri: str | None
    product: str
    first_scan_time: int | None
    last_scan_time: int | None


def name_matches(pattern: str, names: Iterable[str]) -> set[str]:
    """A pattern may have wildcards. Without any, it is a whole name if there is such a name, and else part of one."""
    names = set(names)
    if pattern in names:
        return {pattern}
    return {name for name in names if fnmatchcase(name, pattern if set(pattern) & set("*?[") else f"*{pattern}*")}


def granule_lines(
    register: Register, states: Iterable[str], pattern: str | None, *, as_json: bool, made_with: str | None = None
) -> Iterator[str]:
    """A line for each granule, in the order of arrival, many lines at a time.

    With `made_with`, a library's id or the start of one, they are the granules whose present product it made.
    """
    library = None if made_with is None else full_library_id(register, made_with)
    is_listed = "NOT is_superseded" if made_with is None else _MADE_WITH
    of_jobs = {name: name for name in _SHARED} | _OF_JOBS
    of_files = {name: name if name in _SHARED else "NULL" for name in of_jobs}
    jobs, files = (_as_json(own) if as_json else _LINE.format(**own) for own in (of_jobs, of_files))
    with register.database.transaction() as database:
        database.execute("BEGIN DEFERRED")  # All pages are read from one snapshot.
        chosen, values = _conditions(database, list(states), pattern)
        cuts = _page_limits(database) if pattern is None else (-math.inf, math.inf)
        spans = [("arrived > :after AND arrived <= :until", *span) for span in itertools.pairwise(cuts)]
        for when, after, until in [("arrived IS NULL", 0, 0), *spans]:
            query = f"""SELECT group_concat(line, char(10)) FROM (
                SELECT arrived, {jobs} AS line FROM jobs WHERE {when} AND {chosen} AND {is_listed}
                UNION ALL SELECT arrived, {files} FROM files WHERE {when} AND {chosen} AND :with_files AND NOT EXISTS (
                    SELECT 1 FROM jobs WHERE granule = files.granule AND uri = files.uri AND NOT is_superseded)
                ORDER BY 1 LIMIT -1)"""  # Without a limit, SQLite may ignore the order of a subquery.
            page = {"after": after, "until": until, "library": library, "with_files": made_with is None}
            if lines := database.execute(query, values | page).fetchone()[0]:
                yield lines


def _page_limits(database: sqlite3.Connection) -> Iterator[float]:
    """Times of arrival that divide the jobs into pages."""
    row, query = [-math.inf], "SELECT arrived FROM jobs WHERE arrived > ? ORDER BY arrived LIMIT 1 OFFSET ?"
    while row:
        yield row[0]
        row = database.execute(query, (row[0], _LINES_AT_ONCE)).fetchone()
    yield math.inf


def _as_json(columns: dict[str, str]) -> str:
    return f"json_object({', '.join(f'{name!r}, {value}' for name, value in columns.items())})"


def _conditions(database: sqlite3.Connection, states: list[str], pattern: str | None) -> tuple[str, dict[str, str]]:
    chosen = {"state": states} if states else {}
    if pattern is not None:
        start = printable(re.split(r"[*?[]", pattern.lstrip("*"))[0])  # Whatever fits the pattern has this in it.
        query = (
            "SELECT granule FROM (SELECT granule FROM jobs UNION ALL SELECT granule FROM files) WHERE instr(granule, ?)"
        )
        names = database.execute(query, (start,))
        chosen["granule"] = list(name_matches(pattern, (name for (name,) in names)))
    conditions = [f"{column} IN (SELECT value FROM json_each(:{column}))" for column in chosen]
    return " AND ".join(conditions) or "1", {column: json.dumps(values) for column, values in chosen.items()}


def library_ids(register: Register) -> list[str]:
    """Of the libraries that made the products on record, the most recently used last."""
    query = "SELECT library_id FROM jobs WHERE library_id IS NOT NULL GROUP BY 1 ORDER BY max(finished)"
    with register.database.transaction() as database:
        return [library for (library,) in database.execute(query)]


def full_library_id(register: Register, start: str) -> str | None:
    """The id on record that begins so, if there is one."""
    if not (start := start.strip().lower()):
        raise ConfigError("--made-with needs a library's id, as `kustream granules` shows it")
    found = [library for library in library_ids(register) if library.startswith(start)]
    if len(found) > 1:
        raise ConfigError(f"more than one library's id starts with {start}: {', '.join(found)}")
    return found[0] if found else None


def products_made_with(register: Register, library_id: str) -> list[ProductRecord]:
    query = f"SELECT id, granule, uri, product, first_scan_time, last_scan_time FROM jobs WHERE {_MADE_WITH}"
    with register.database.transaction() as database:
        return [ProductRecord(*row) for row in database.execute(query, {"library": library_id})]


def addresses_in_state(register: Register, state: str) -> set[str]:
    query = "SELECT uri FROM jobs WHERE state != 'done' AND state = ? AND NOT is_superseded"
    with register.database.transaction() as database:
        return {uri for (uri,) in database.execute(query, (state,))}


def count_lost(register: Register) -> int:
    """Without those that only the watcher's ledger knew, whose products may well have been moved away since."""
    query = (
        "SELECT count(*) FROM jobs WHERE state != 'done' AND state = 'lost' AND cause NOT NULL AND NOT is_superseded"
    )
    with register.database.transaction() as database:
        return int(database.execute(query).fetchone()[0])


def last_done(register: Register) -> dict[str, Any] | None:
    """What is on record of the granule that was finished last, under the names that its summary had."""
    names = ("granule", "uri", "product", "arrived", "finished", "library_id", "replay_run", *_COUNTS)
    query = f"SELECT max(finished), id, {', '.join(names)} FROM jobs WHERE state = 'done' AND cause IS NOT 'replaced'"
    with register.database.transaction() as database:
        finished, *row = database.execute(query).fetchone()
    return None if finished is None else dict(zip(("job", *names), row, strict=True))


def has_live_granules(register: Register) -> bool:
    with register.database.transaction() as database:
        return bool(database.execute("SELECT 1 FROM jobs WHERE replay_run IS NULL LIMIT 1").fetchone())


def last_arrival(register: Register) -> float:
    """Unix time of the last real live granule; before the first, of the register's own start."""
    query = """SELECT coalesce(
        (SELECT arrived FROM jobs WHERE arrived <= ? AND replay_run IS NULL AND state IN ('queued', 'done')
         ORDER BY arrived DESC LIMIT 1),
        (SELECT reached FROM milestones WHERE name = 'created'))"""
    with register.database.transaction() as database:
        return float(database.execute(query, (time.time(),)).fetchone()[0])


def idle_since(register: Register) -> float | None:
    """Unix time since which granules have been queued and none has been finished."""
    with register.database.transaction() as database:
        (oldest,) = database.execute(
            "SELECT min(arrived) FROM jobs WHERE state != 'done' AND state = 'queued'"
        ).fetchone()
        return oldest and max(oldest, database.execute("SELECT max(finished) FROM jobs").fetchone()[0] or 0)


def runs(register: Register) -> list[dict[str, Any]]:
    """The replays, oldest first, with their progress.

    `seconds_left` goes by the last few granules that were finished.
    """
    query = """SELECT replay_run, max(coalesce(total, 0), count(*)), coalesce(is_cancelled, 0), sum(state = 'done'),
        sum(state = 'queued'), sum(state = 'lost'), sum(state != 'done' AND finished IS NOT NULL)
        FROM jobs LEFT JOIN runs ON runs.id = replay_run WHERE replay_run IS NOT NULL GROUP BY replay_run"""
    found = []
    with register.database.transaction() as database:
        for run, total, is_cancelled, done, queued, lost, failed in database.execute(query).fetchall():
            left = total - done - failed - lost
            ended = "incomplete" if lost else "finished"
            state = "cancelled" if is_cancelled else "running" if queued else "sending" if left else ended
            seconds = _seconds_each(database, run) if state in ("running", "sending") else None
            counts = {"granules": total, "done": done, "failed": failed, "queued": queued, "lost": lost}
            found.append({"run": run, "state": state, **counts, "seconds_left": seconds and round(seconds * left)})
    return found


def _seconds_each(database: sqlite3.Connection, run: str) -> float | None:
    query = "SELECT finished FROM jobs WHERE replay_run = ? AND finished > ? ORDER BY finished DESC LIMIT ?"
    times = [moment for (moment,) in database.execute(query, (run, time.time() - _RECENT_SECONDS, _RECENT_JOBS))]
    return (time.time() - times[-1]) / len(times) if len(times) > 1 else None
