"""Publish each granule that arrives in the inbox once, when it is whole."""

import fcntl
import logging
import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kustream.core.errors import ConfigError
from kustream.stream.bus.bus import Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.service import logs
from kustream.stream.service.inspection import Condition, inspect
from kustream.stream.service.loop import PROBE_SECONDS, Loop, Service
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.arrivals import ignore_reason
from kustream.stream.watcher.file_events import FileEvents
from kustream.stream.watcher.ledger import Ledger, Signature
from kustream.stream.watcher.rescans import Rescans
from kustream.system.files import is_granule_name

log = logging.getLogger("kustream.stream.watcher")

_DRAIN_STALL_SECONDS = 2.0
_DOUBTFUL_SECONDS = 30.0


@dataclass
class _Arrival:
    signature: Signature
    check_at: float
    changed_at: float = field(default_factory=time.monotonic)
    arrived: float = field(default_factory=time.time)
    is_reported: bool = False


class Watcher:
    """With `drain`, it deals with what is in the inbox now, reporting unfinished files without a long wait."""

    def __init__(self, service: Service, *, drain: bool = False) -> None:
        self._config, self._drain = service.config, drain
        self._inbox, self._state = service.config.need("inbox"), service.config.need("state")
        self._loop = Loop(service, "watcher")
        self._metrics = WatcherMetrics(service.registry)
        self._ledger = Ledger(self._state)
        self._settled: dict[str, Signature | None] = {}
        """Files that need nothing more unless they change; None for an ignored one."""
        self._waiting: dict[str, _Arrival] = {}
        self._rescans = Rescans(str(self._inbox), math.inf if drain else self._config.watch.rescan_seconds)
        self._probe_at = 0.0

    def run(self) -> None:
        """Raises `Stopped` when the service stops."""
        with ExitStack() as stack:
            stack.enter_context(closing(self._loop))
            stack.enter_context(closing(self._ledger))
            stack.enter_context(_sole_watcher(self._state))
            self._metrics.last_arrival.set(self._loop.persist("storage", self._ledger.last_arrival))
            self._check_inbox()
            events = stack.enter_context(closing(FileEvents(self._inbox)))
            if not self._drain:
                events.start()
            log.info("watching %s", self._inbox)
            while self._turn():
                due = min([self._rescans.quick_at, *(arrival.check_at for arrival in self._waiting.values())])
                for path in events.wait(min(max(due - time.monotonic(), 0), 1)):
                    self._on_event(path)

    def _check_inbox(self) -> None:
        """At the start a missing inbox is made if its parent exists. Later it is taken for a lost mount."""
        try:
            if not self._inbox.is_symlink():
                self._inbox.mkdir(exist_ok=True)
        except OSError as error:
            raise ConfigError(f"`inbox`: cannot use {self._inbox} as a folder: {error.strerror}") from None

    def _turn(self) -> bool:
        self._loop.beat()
        if time.monotonic() >= self._probe_at:
            self._loop.persist("bus", lambda: self._loop.bus.backlog(Topic.GRANULES, self._config.group))
            self._probe_at = time.monotonic() + PROBE_SECONDS
        self._rescan()
        now = time.monotonic()
        for path in sorted(path for path, arrival in self._waiting.items() if arrival.check_at <= now):
            self._loop.beat()
            with logs.about(os.path.basename(path)):
                self._check(path)
        self._metrics.waiting.set(len(self._waiting))
        return not self._drain or not all(arrival.is_reported for arrival in self._waiting.values())

    def _rescan(self) -> None:
        if time.monotonic() >= self._rescans.full_at:
            present = self._see_all(self._rescans.full())
            self._settled = {path: signature for path, signature in self._settled.items() if path in present}
        elif time.monotonic() >= self._rescans.quick_at:
            self._see_all(entry for entry in self._rescans.quick() if entry.path not in self._settled)
        else:
            return
        self._loop.report("inbox", self._rescans.problem)

    def _see_all(self, entries: Iterable[os.DirEntry[str]]) -> set[str]:
        paths = set()
        for entry in entries:
            self._loop.beat()
            self._see(entry.path, entry.name)
            paths.add(entry.path)
        return paths

    def _on_event(self, path: str) -> None:
        *folders, name = os.path.relpath(path, self._inbox).split(os.sep)
        if any(folder.startswith(".") for folder in folders):
            return
        if not os.path.isdir(path):
            if os.path.lexists(path):
                self._see(path, name)
        elif not name.startswith("."):
            self._see_all(self._rescans.under(path))

    def _see(self, path: str, name: str) -> None:
        if path not in self._settled and not is_granule_name(name):
            self._settled[path] = None
            self._metrics.ignored.labels(ignore_reason(name)).inc()
        if self._settled.get(path, ()) is None or (status := _status(path)) is None:
            return
        signature = _signature(status)
        if self._settled.get(path) == signature:
            return
        if path in self._waiting:
            if self._waiting[path].signature == signature:
                return
        elif self._loop.persist("storage", lambda: self._ledger.signature(self._relative(path))) == signature:
            self._settled[path] = signature
            return
        self._wait_for(path, signature)

    def _relative(self, path: str) -> str:
        return path[len(str(self._inbox)) :].lstrip(os.sep)

    def _wait_for(self, path: str, signature: Signature) -> None:
        self._waiting[path] = _Arrival(signature, time.monotonic() + self._config.watch.settle_seconds)

    def _check(self, path: str) -> None:
        arrival = self._waiting[path]
        before = _status(path)
        verdict = inspect(path, before) if before and _signature(before) == arrival.signature else None
        # Looking again catches a writer that was at work while we read.
        if (status := _status(path)) is None:
            del self._waiting[path]
        elif verdict is None or _signature(status) != arrival.signature:
            self._wait_for(path, _signature(status))
        elif verdict.condition == Condition.WHOLE:
            self._publish(path, verdict.job, is_whole=True)
        else:
            stall = _DRAIN_STALL_SECONDS if self._drain else self._config.watch.stall_seconds
            is_doubtful = verdict.condition == Condition.DOUBTFUL
            patience = min(stall, _DOUBTFUL_SECONDS) if is_doubtful else stall
            quiet = time.monotonic() - arrival.changed_at
            arrival.check_at = time.monotonic() + (patience - quiet if is_doubtful else min(max(quiet / 20, 0.25), 60))
            if quiet >= patience and (is_doubtful or not arrival.is_reported):
                self._publish(path, verdict.job, is_whole=is_doubtful)

    def _publish(self, path: str, job: str, *, is_whole: bool) -> None:
        """A file that stays broken is published too: a worker names the cause in a dead letter."""
        arrival = self._waiting[path]
        earlier = self._loop.persist("storage", lambda: self._ledger.path_of(job))
        if earlier is None:
            # With no time to match, a worker looks afresh at a broken file, which may be whole by then.
            size, mtime_ns = arrival.signature[0], arrival.signature[1] if is_whole else 0
            notice = Notice(id=job, uri=Path(path).as_uri(), size=size, mtime_ns=mtime_ns, arrived=arrival.arrived)
            self._loop.publish([notice.outgoing()])
        signature = arrival.signature if is_whole else None
        self._loop.persist("storage", lambda: self._ledger.record(job, self._relative(path), signature))
        if not is_whole:
            arrival.is_reported = True
            if earlier is None:
                self._metrics.arrivals.labels("broken").inc()
                log.warning("still incomplete or unreadable; reported, and processed if it is completed")
            return
        self._settled[path] = self._waiting.pop(path).signature
        self._metrics.arrivals.labels("duplicate" if earlier else "published").inc()
        if earlier:
            log.info("skipped: the same granule as %s", earlier)
        else:
            self._metrics.last_arrival.set_to_current_time()
            log.info("published")


@contextmanager
def _sole_watcher(state: Path) -> Iterator[None]:
    state.mkdir(parents=True, exist_ok=True)
    with (state / "watcher.lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another watcher is running on the state folder {state}") from None
        yield


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None  # It vanished, or its mount did; a rescan finds it if it returns.


def _signature(status: os.stat_result) -> Signature:
    return status.st_size, status.st_mtime_ns
