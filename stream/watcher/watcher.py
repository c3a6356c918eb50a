"""Publish each granule that arrives once, when it is whole."""

import fcntl
import logging
import os
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO

from kustream.core.errors import ConfigError
from kustream.stream.bus.bus import Topic
from kustream.stream.service.loop import PROBE_SECONDS, Loop, Service
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.announcer import Announcer
from kustream.stream.watcher.feed import Feed
from kustream.stream.watcher.inbox import Inbox
from kustream.stream.watcher.register_updater import RegisterUpdater

log = logging.getLogger("kustream.stream.watcher")


class Watcher:
    """With `drain`, it deals with what is there now, reporting unfinished files without a long wait."""

    def __init__(self, service: Service, *, drain: bool = False) -> None:
        self._drain, self._state = drain, service.config.need("state")
        metrics = WatcherMetrics(service.registry)
        self._loop = Loop(service, "watcher")
        self._announcer = Announcer(self._loop, metrics, drain=drain)
        self._arrivals = (Feed if service.config.source else Inbox)(self._loop, self._announcer, metrics, drain=drain)
        self.register_updater = RegisterUpdater(service, metrics)
        self._lock: IO[str] | None = None
        self._probe_at = 0.0

    @property
    def problem(self) -> str | None:
        """Why some granules may not have been seen."""
        return self._arrivals.problem

    def run(self) -> None:
        """Raises `Stopped` when the service stops."""
        with closing(self):
            self.start()
            if self._drain:
                self.register_updater.catch_up()  # To learn what has failed since the last run.
            else:
                self.register_updater.start()
            while not (self.step() and self._drain):
                self._arrivals.wait()
            self.register_updater.step()  # Last, so that it also checks what has just been published.

    def start(self) -> None:
        self._hold_lock()
        self._announcer.start()
        self._arrivals.start()
        self._loop.check_topics([Topic.GRANULES])

    def step(self) -> bool:
        """Do what is due, and return whether all that was seen has been dealt with."""
        self._loop.beat()
        if time.monotonic() >= self._probe_at:
            problem = self._loop.retry_forever("bus", lambda: self._loop.bus.problem([Topic.GRANULES]))
            self._loop.report("partitions", problem)
            self._loop.retry_forever("storage", self._hold_lock)
            self._probe_at = time.monotonic() + PROBE_SECONDS
        if self._announcer.has_forgotten():
            log.warning("the record of what was published is gone, so everything is looked at again")
            self._arrivals.forget()
        return self._arrivals.step()

    def close(self) -> None:
        with ExitStack() as stack:
            for part in (self._loop, self._announcer, self._arrivals, self.register_updater, self._lock):
                if part:
                    stack.callback(part.close)

    def _hold_lock(self) -> None:
        """Also takes it again after the state folder has been deleted."""
        path = self._state / "watcher.lock"
        if self._lock is None or not _is_at(self._lock, path):
            self._state.mkdir(parents=True, exist_ok=True)
            previous, self._lock = self._lock, path.open("a")
            if previous:
                previous.close()
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError(f"another watcher is running on the state folder {self._state}") from None


def _is_at(file: IO[str], path: Path) -> bool:
    return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())
