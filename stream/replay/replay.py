"""Send archived granules through the workers in time order."""

import functools
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from kustream.core.errors import ConfigError, GranuleError
from kustream.formats.granule.granule import open_granule
from kustream.formats.granule.header import start_in_name
from kustream.sources.folder import find_granules
from kustream.stream.bus.messages import Notice, short_hash
from kustream.stream.config.config import Config
from kustream.stream.register.register import Register
from kustream.stream.replay.ledger import ReplayLedger
from kustream.stream.service.inspection import inspect
from kustream.stream.service.loop import Loop, Service
from kustream.stream.service.roots import Roots
from kustream.system.isolation import available_cores, map_isolated

_NOTICES_AT_ONCE = 200


@dataclass(frozen=True)
class Orbit:
    start: datetime
    path: Path
    status: os.stat_result


@dataclass
class Plan:
    given: list[Path]
    request: str
    """Equal for equal arguments, which is how an interrupted replay is recognised."""
    orbits: list[Orbit] = field(default_factory=list)
    passed_over: int = 0
    """Granules outside the period."""
    failed: dict[Path, GranuleError] = field(default_factory=dict)
    """Files that cannot be placed in time."""


def plan_replay(
    paths: Sequence[Path],
    config: Config,
    start: datetime | None,
    end: datetime | None,
    find: Callable[[list[Path]], list[Path]] = find_granules,
) -> Plan:
    """The granules that start from `start` to `end`, oldest first, each once."""
    if start and end and start > end:
        raise ConfigError(f"--start ({start:%FT%TZ}) is after --end ({end:%FT%TZ})")
    given = sorted(Path(os.path.abspath(path.expanduser())) for path in paths)
    plan = Plan(given, short_hash(*map(str, given), *(limit and limit.timestamp() for limit in (start, end))))
    starts = {path: start_in_name(path.name) for path in find(given)}
    roots = Roots.of(config, tuple(given))
    try:
        for path in starts:
            roots.containing(path)
    except GranuleError as error:
        raise ConfigError(f"{error}. Add its folder to `roots`.") from None
    unnamed = [path for path, moment in starts.items() if moment is None]
    for path, found in map_isolated(_start_in_file, unnamed, jobs=available_cores()):
        if isinstance(found, GranuleError):
            plan.failed[path] = found
        else:
            starts[path] = found
    for path, moment in starts.items():
        if moment and (start or moment) <= moment <= (end or moment):
            try:
                plan.orbits.append(Orbit(moment, path, path.stat()))
            except OSError as error:
                plan.failed[path] = GranuleError("unreadable", f"cannot read the file: {error.strerror}")
    plan.passed_over = len(starts) - len(plan.orbits) - len(plan.failed)
    plan.orbits = _without_copies(sorted(plan.orbits, key=lambda orbit: (orbit.start, orbit.path)))
    return plan


def _start_in_file(path: Path) -> datetime:
    with open_granule(path) as granule:
        if len(granule.times_ms):
            return datetime.fromtimestamp(granule.times_ms.min() / 1000, UTC)
        if granule.header.start:
            return granule.header.start
    raise GranuleError("bad_layout", "neither its name nor its content gives a start time")


def _without_copies(orbits: list[Orbit]) -> list[Orbit]:
    """Only files of equal start and size are read and compared; hashing a whole archive would take days."""
    look_alikes = Counter((orbit.start, orbit.status.st_size) for orbit in orbits)
    unique: dict[object, Orbit] = {}
    for orbit in orbits:
        is_suspect = look_alikes[orbit.start, orbit.status.st_size] > 1
        unique.setdefault((orbit.start, inspect(orbit.path, orbit.status).job) if is_suspect else orbit.path, orbit)
    return list(unique.values())


def send_replay(
    plan: Plan, service: Service, *, speed: float | None, restart: bool, on_progress: Callable[[int], None]
) -> tuple[str, int]:
    """Publish the notices, flat out or at `speed` times real time. Returns the run, and how many it sent earlier."""
    state = service.config.need("state")
    with (
        closing(Loop(service, "replay")) as loop,
        closing(ReplayLedger(state)) as ledger,
        closing(Register(state, service.config.topic_prefix)) as register,
    ):
        run, sent = loop.persist("storage", lambda: ledger.begin(plan.request, plan.given, restart=restart))
        jobs = {short_hash(run, str(orbit.path)): orbit for orbit in plan.orbits}
        left = [job for job in jobs if job not in sent]
        on_progress(len(jobs) - len(left))
        began, step = time.monotonic(), 1 if speed else _NOTICES_AT_ONCE
        for first in range(0, len(left), step):
            loop.beat()
            part = left[first : first + step]
            if speed:
                loop.pause(
                    began + (jobs[part[0]].start - jobs[left[0]].start).total_seconds() / speed - time.monotonic()
                )
            notices = [_notice(job, run, jobs[job]) for job in part]
            loop.publish([notice.outgoing() for notice in notices])
            loop.persist("storage", functools.partial(register.sent, notices))
            loop.persist("storage", functools.partial(ledger.record, run, part))
            on_progress(len(part))
        loop.persist("storage", lambda: ledger.finish(run))
        return run, len(jobs) - len(left)


def _notice(job: str, run: str, orbit: Orbit) -> Notice:
    size, mtime_ns = orbit.status.st_size, orbit.status.st_mtime_ns
    return Notice(id=job, uri=orbit.path.as_uri(), size=size, mtime_ns=mtime_ns, arrived=time.time(), replay_run=run)
