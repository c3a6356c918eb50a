"""Tell `kustream status` which services run on a state folder, and what holds them up.

Each process keeps a small file in `state/services`, and holds a lock on it. The kernel frees the lock when the process
ends, however it ends, and the lock is seen from other containers too, where a process id would mean nothing.
"""

import fcntl
import json
import logging
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from kustream.stream.service.health import STUCK_AFTER_SECONDS, Health

log = logging.getLogger("kustream.stream.health")

_CHECK_SECONDS, _REFRESH_SECONDS = 0.5, 30.0
_FILE_BYTES = 4096
"""Always the same, so that one write replaces all of it, even on a full disk."""
_PROBLEM_BYTES = 3500


class Report(NamedTuple):
    process: str
    """Its host and process id."""
    watches: bool
    has_drained: bool
    """Whether it ran with --drain, and caught up."""
    problems: list[str]
    written: float
    """Unix time."""
    is_running: bool

    @property
    def is_stuck(self) -> bool:
        return self.is_running and time.time() - self.written > STUCK_AFTER_SECONDS


def read_reports(state: Path) -> dict[Path, Report]:
    """Of the running services and of some that have ended, oldest first."""
    reports = {}
    for path in (state / "services").glob("*.json"):
        with suppress(OSError, ValueError, KeyError), path.open("rb") as file:
            facts = json.loads(file.read(_FILE_BYTES))
            stored = (facts[name] for name in ("process", "watches", "has_drained", "problems"))
            reports[path] = Report._make((*stored, os.fstat(file.fileno()).st_mtime, _is_held(file)))
    return dict(sorted(reports.items(), key=lambda item: item[1].written))


def _is_held(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


class Heartbeat:
    """It writes on its own thread, and a file that it cannot write stops nothing."""

    def __init__(self, state: Path, health: Health, *, watches: bool) -> None:
        self._state, self._health, self._watches = state, health, watches
        self._path = state / "services" / f"{uuid.uuid4().hex}.json"
        self._file: IO[bytes] | None = None
        self._written: list[str] | None = None
        self._refresh_at = 0.0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)

    def start(self) -> None:
        self._beat()
        self._thread.start()

    def _run(self) -> None:
        while not self._closing.wait(_CHECK_SECONDS):
            self._beat()

    def _beat(self) -> None:
        problems = self._health.problems()
        if problems != self._written or time.monotonic() >= self._refresh_at or not os.path.exists(self._path):
            self._write(problems, has_drained=False)

    def _write(self, problems: list[str], *, has_drained: bool) -> None:
        shown = list(problems)
        while len(json.dumps(shown)) > _PROBLEM_BYTES:
            shown = [problem[: len(problem) // 2] for problem in shown]
        process = f"{socket.gethostname()}:{os.getpid()}"
        facts = {"process": process, "watches": self._watches, "has_drained": has_drained, "problems": shown}
        try:
            os.pwrite(self._open().fileno(), json.dumps(facts).encode().ljust(_FILE_BYTES), 0)
        except OSError as error:
            log.debug("cannot write %s: %s", self._path, error)
        else:
            self._written, self._refresh_at = problems, time.monotonic() + _REFRESH_SECONDS

    def _open(self) -> IO[bytes]:
        """Also opens it again after the state folder has been deleted or replaced."""
        if self._file is None or not self._path.exists():
            if self._file:
                self._file.close()
                self._file = None
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("wb")
            fcntl.flock(self._file, fcntl.LOCK_EX)
            self._remove_ended()
        return self._file

    def _remove_ended(self) -> None:
        """A worker leaves the last watcher's report, which tells when and how that ended."""
        for path, report in read_reports(self._state).items():
            if not report.is_running and (self._watches or not report.watches):
                path.unlink(missing_ok=True)

    def close(self, *, has_drained: bool, error: str | None) -> None:
        self._closing.set()
        self._thread.join(3)  # It may be waiting for a dead disk.
        if self._file and self._path.exists():
            self._write([error] if error else [], has_drained=has_drained)
        if self._file:
            self._file.close()
