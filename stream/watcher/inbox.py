"""Find the granules in the inbox, and wait until each is whole."""

import functools
import logging
import math
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote_to_bytes

from kustream.core.errors import ConfigError, GranuleError
from kustream.granules.names import start_in_name
from kustream.hdf5.holes import check_zeros
from kustream.sources.entry import Entry
from kustream.sources.folder import IGNORED, has_usual_name, ignore_reason, ignored_by_name
from kustream.sources.inside import look_inside
from kustream.sources.selection import Selection
from kustream.stream.bus.messages import Notice
from kustream.stream.register.register import UnpublishedFile
from kustream.stream.service import logs
from kustream.stream.service.inspection import Condition, Inspection, broken_job, inspect
from kustream.stream.service.loop import Loop
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.announcer import Announcer
from kustream.stream.watcher.file_events import FileEvents
from kustream.stream.watcher.ledger import Signature
from kustream.stream.watcher.rescans import Rescans
from kustream.system.files import is_hidden, printable
from kustream.system.isolation import Isolated

log = logging.getLogger("kustream.stream.watcher")

_DRAIN_STALL_SECONDS = 2.0
_LONGEST_STEP_SECONDS = 5.0
_MAYBE_INCOMPLETE_SECONDS = 30.0


@dataclass
class _Arrival:
    signature: Signature
    check_at: float
    observed: float
    """The Unix time in its name, or 0. The newest is checked first."""
    changed_at: float = field(default_factory=lambda: time.monotonic())
    arrived: float = field(default_factory=lambda: time.time())
    is_reported: bool = False
    is_registered: bool = False


class Inbox:
    def __init__(self, loop: Loop, announcer: Announcer, metrics: WatcherMetrics, *, drain: bool) -> None:
        config = loop.service.config
        self._loop, self._announcer, self._metrics, self._drain = loop, announcer, metrics, drain
        self._folder, self._watch = config.need("inbox"), config.watch
        self._own = tuple(
            f"{folder}{os.sep}"
            for folder in (config.state, config.library)
            if folder and not self._folder.is_relative_to(folder)
        )
        self._settled: dict[str, Signature | None] = {}
        """Files that need nothing more unless they change; None for one whose name rules it out."""
        self._ignored: set[str] = set()
        self._waiting: dict[str, _Arrival] = {}
        self._unpublished: dict[str, UnpublishedFile | None] = {}
        """For the register at the end of this step, by address."""
        self._stale_states: tuple[str, ...] = ("waiting", "ignored")
        self._rescans = Rescans(str(self._folder), math.inf if drain else config.watch.rescan_seconds)
        self._recheck_at, self._selection = 0.0, Selection(self._watch.since, version=self._watch.product_version)
        self._events = FileEvents(self._folder)
        self._child = Isolated(_call, config.work.timeout_seconds, "spawn")

    @property
    def problem(self) -> str | None:
        return self._rescans.problem

    def start(self) -> None:
        """Now a missing inbox is made if its parent exists. Later it is taken for a lost mount."""
        try:
            if not os.path.lexists(self._folder):
                self._folder.mkdir(exist_ok=True)
                log.warning("the inbox %s did not exist, and has been created; is its name right?", self._folder)
            elif self._folder.is_file():
                self._folder.mkdir()
        except OSError as error:
            raise ConfigError(f"`inbox`: cannot use {self._folder} as a folder: {error.strerror}") from None
        if not self._drain:
            self._events.start()
        log.info("watching %s", self._folder)

    def forget(self) -> None:
        self._settled.clear()
        self._ignored.clear()
        self._rescans.full_at = 0

    def step(self) -> bool:
        """Returns whether all that was seen has been dealt with."""
        self._rescan()
        now = time.monotonic()
        if now >= self._recheck_at:
            self._recheck()
        due = [path for path, arrival in self._waiting.items() if arrival.check_at <= time.monotonic()]
        for path in sorted(due, key=lambda path: (-self._waiting[path].observed, path)):
            self._loop.beat()
            with logs.about(os.path.basename(path)):
                self._check(path)
            if time.monotonic() - now > _LONGEST_STEP_SECONDS:
                break  # The rest of a long backlog goes after whatever has arrived meanwhile.
        self._metrics.waiting.set(len(self._waiting))
        if self._unpublished or self._stale_states:
            register = self._announcer.register
            self._loop.retry_forever(
                "storage", lambda: register.record_unpublished(self._unpublished, replacing=self._stale_states)
            )
            self._unpublished, self._stale_states = {}, ()
        return all(arrival.is_reported for arrival in self._waiting.values())

    def wait(self) -> None:
        """For up to a second, until there is something to do."""
        due = min([self._rescans.quick_at, *(arrival.check_at for arrival in self._waiting.values())])
        for path in self._events.wait(min(max(due - time.monotonic(), 0), 1)):
            self._on_event(path)

    def _recheck(self) -> None:
        self._recheck_at = math.inf if self._drain else time.monotonic() + self._watch.poll_seconds
        for uri in self._announcer.to_announce_again():
            path = os.fsdecode(unquote_to_bytes(uri.removeprefix("file://")))
            if self._settled.get(path) and path not in self._waiting and (status := _status(path)):
                self._waiting[path] = _Arrival(_signature(status), 0, _observed(path), is_registered=True)

    def _rescan(self) -> None:
        if time.monotonic() >= self._rescans.full_at:
            present = self._see_all(self._rescans.full())
            self._settled = {path: signature for path, signature in self._settled.items() if path in present}
            for path in self._ignored - present:
                self._vanished(path)
        elif time.monotonic() >= self._rescans.quick_at:
            self._see_all(entry for entry in self._rescans.quick() if entry.path not in self._settled)
        else:
            return
        self._metrics.count_listing(is_ok=str(self._folder) not in self._rescans.unreadable)
        self._metrics.unreadable.set(len(self._rescans.unreadable))
        self._loop.report("inbox", self._rescans.problem)

    def _see_all(self, entries: Iterable[os.DirEntry[str]]) -> set[str]:
        paths = set()
        for entry in entries:
            self._loop.beat()
            self._see(entry.path, entry.name)
            paths.add(entry.path)
        return paths

    def _on_event(self, path: str) -> None:
        *folders, name = os.path.relpath(path, self._folder).split(os.sep)
        if name == "." or any(map(is_hidden, folders)):
            return
        if os.path.isdir(path) and not is_hidden(name):
            self._see_all(self._rescans.under(path))
        elif os.path.lexists(path):
            self._see(path, name)
        elif path in self._ignored:
            self._vanished(path)

    def _vanished(self, path: str) -> None:
        self._ignored.discard(path)
        self._settled.pop(path, None)
        self._unpublished[Path(path).as_uri()] = None

    def _note_unpublished(self, path: str, state: str, cause: str, why: str) -> None:
        self._unpublished[Path(path).as_uri()] = UnpublishedFile(printable(os.path.basename(path)), state, cause, why)

    def _see(self, path: str, name: str) -> None:
        # Opening and closing one of our own databases would drop this process's locks on it.
        if self._settled.get(path, ()) is None or path.startswith(self._own):
            return
        if path not in self._settled and (reason := ignored_by_name(name)):
            self._ignore(path, reason, None)
            return
        try:
            signature = _signature(os.stat(path))
        except OSError as error:
            if isinstance(error, PermissionError):
                self._rescans.cannot_read(path, error)
            elif os.path.islink(path):
                self._ignore(path, "unknown_name", (-1, -1), "it is a link that leads nowhere")
            return
        if self._settled.get(path) == signature:
            return
        if path in self._waiting:
            if self._waiting[path].signature == signature:
                return
        elif (
            self._loop.retry_forever("storage", lambda: self._announcer.ledger.signature(self._relative(path)))
            == signature
        ):
            self._settled[path] = signature
            return
        if self._selection != Selection() and not self._selection.admits(Entry.named(path)):
            self._ignore(path, "not_selected", None)
        else:
            self._wait_for(path, signature)

    def _ignore(self, path: str, reason: str, signature: Signature | None, why: str = "") -> None:
        self._settled[path] = signature
        if path not in self._ignored:
            self._ignored.add(path)
            self._metrics.ignored.labels(reason).inc()
            self._note_unpublished(path, "ignored", reason, why or IGNORED[reason])
            with logs.about(os.path.basename(path)):
                log.info("ignored %s: %s", self._relative(path), why or IGNORED[reason])

    def _relative(self, path: str) -> str:
        return path[len(str(self._folder)) :].lstrip(os.sep)

    def _wait_for(self, path: str, signature: Signature) -> None:
        is_registered = path in self._waiting and self._waiting[path].is_registered
        is_growing = path in self._waiting and not is_registered
        self._waiting[path] = _Arrival(
            signature, time.monotonic() + self._watch.settle_seconds, _observed(path), is_registered=is_registered
        )
        if is_growing or self._watch.settle_seconds > 1:
            self._note_waiting(path)

    def _check(self, path: str) -> None:
        arrival, before = self._waiting[path], _status(path)
        is_unchanged = before is not None and _signature(before) == arrival.signature
        if is_unchanged and not has_usual_name(os.path.basename(path)) and (reason := ignore_reason(path)):
            self._ignore(path, reason, self._waiting.pop(path).signature)
            return
        stall = _DRAIN_STALL_SECONDS if self._drain else self._watch.stall_seconds
        inspection, rest_seconds = self._inspect(path, before, stall) if before and is_unchanged else (None, stall)
        # Looking again catches a writer that was at work while we read.
        if (status := _status(path)) is None:
            del self._waiting[path]
            self._vanished(path)
        elif inspection is None or _signature(status) != arrival.signature:
            self._wait_for(path, _signature(status))
        elif inspection.condition == Condition.WHOLE:
            self._publish(path, inspection, is_whole=True)
        else:
            may_be_whole, quiet = (
                inspection.condition == Condition.MAYBE_INCOMPLETE,
                time.monotonic() - arrival.changed_at,
            )
            arrival.check_at = time.monotonic() + (
                rest_seconds - quiet if may_be_whole else min(max(quiet / 20, 0.25), 60)
            )
            if quiet >= rest_seconds and (may_be_whole or not arrival.is_reported):
                self._publish(path, inspection, is_whole=may_be_whole)
            else:
                self._note_waiting(path)

    def _note_waiting(self, path: str) -> None:
        if not self._waiting[path].is_registered:
            self._waiting[path].is_registered = True
            self._note_unpublished(path, "waiting", "incomplete", "it is still being written, or is not yet whole")

    def _inspect(self, path: str, status: os.stat_result, stall: float) -> tuple[Inspection, float]:
        """The inspection, and how long a file that is not whole must rest before it is published as it is."""
        inspection = inspect(path, status)
        if inspection.zeros:
            outcome = self._in_child(functools.partial(check_zeros, path, inspection.zeros))
            if isinstance(outcome, GranuleError) and outcome.cause in ("truncated", "unreadable"):
                return Inspection(Condition.INCOMPLETE, broken_job(path, status)), stall
            if outcome is not False:
                inspection = replace(inspection, condition=Condition.MAYBE_INCOMPLETE)
        return inspection, min(
            stall, _MAYBE_INCOMPLETE_SECONDS
        ) if inspection.condition == Condition.MAYBE_INCOMPLETE else stall

    def _in_child(self, function: Callable[[], object]) -> object:
        """The result or the error of a function that runs HDF5, which a bad file can hang or crash."""
        self._loop.retry_forever("storage", self._child.start)
        self._child.submit(function)
        while not self._child.is_done(0.25):
            self._loop.beat()
        return self._child.result()

    def _is_selected_by_content(self, path: str) -> bool:
        """The file is opened only if its name does not tell. One that cannot be is published, to be reported."""
        entry = Entry.named(path)
        if not self._selection.must_look_inside(entry):
            return True
        return self._in_child(functools.partial(look_inside, path, entry, self._selection)) is not None

    def _publish(self, path: str, inspection: Inspection, *, is_whole: bool) -> None:
        """A file that stays broken is published too: a worker names the cause in a dead letter."""
        if is_whole and not self._is_selected_by_content(path):
            self._ignore(path, "not_selected", self._waiting.pop(path).signature)
            return
        arrival = self._waiting[path]
        # With no time to match, a worker looks afresh at a broken file, which may be whole by then.
        size, mtime_ns = arrival.signature[0], arrival.signature[1] if is_whole else 0
        notice = Notice(
            id=inspection.job, uri=Path(path).as_uri(), size=size, mtime_ns=mtime_ns, arrived=arrival.arrived
        )
        signature = arrival.signature if is_whole else None
        self._unpublished.pop(notice.uri, None)
        self._ignored.discard(path)
        self._announcer.announce(notice, self._relative(path), signature, is_granule=inspection.is_hdf5)
        if is_whole:
            self._settled[path] = self._waiting.pop(path).signature
        else:
            arrival.is_reported = True

    def close(self) -> None:
        self._events.close()
        self._child.close()


def _call(function: Callable[[], object]) -> object:
    return function()


def _observed(path: str) -> float:
    start = start_in_name(os.path.basename(path))
    return start.timestamp() if start else 0


def _status(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None  # It vanished, or its mount did; a rescan finds it if it returns.


def _signature(status: os.stat_result) -> Signature:
    return status.st_size, status.st_mtime_ns
