"""Take notices off the bus, and answer each with results or a dead letter."""

import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path

from kustream.core.errors import GranuleError, LibraryError
from kustream.correction.stopwatch import Stopwatch
from kustream.stream.bus.bus import NOTICE_TOPICS, Outage, Outgoing, Record, Topic
from kustream.stream.bus.messages import MAX_NOTICE_BYTES, DeadLetter, Notice, short_hash
from kustream.stream.service import logs
from kustream.stream.service.loop import PROBE_SECONDS, Loop, Service
from kustream.stream.service.metrics import WorkerMetrics
from kustream.stream.service.roots import Roots
from kustream.stream.worker.job import Finished, Job, JobRunner, MissingFile, MissingMount
from kustream.stream.worker.library_follower import LibraryFollower
from kustream.stream.worker.results import result_messages
from kustream.system.files import printable, remove_abandoned, write_atomically
from kustream.system.isolation import Isolated

log = logging.getLogger("kustream.stream.worker")

_MODES = {Topic.GRANULES: "live", Topic.REPLAY: "replay"}
_READ_AGAIN_SECONDS = 1.0


class Worker:
    """With `drain_after`, it ends once that returns True and its group has no backlog.

    `replayed_paths` tells where operators have pointed `replay`, which is where replayed notices may lead.
    """

    def __init__(
        self,
        service: Service,
        replayed_paths: Callable[[], tuple[Path, ...]],
        *,
        drain_after: Callable[[], bool] | None = None,
    ) -> None:
        config = self._config = service.config
        self._replayed_paths, self._drain_after = replayed_paths, drain_after
        self._products, library = config.need("products"), config.need("library")
        if config.roots is None:
            config.need("inbox")
        self._metrics = WorkerMetrics(service.registry)
        self._library = LibraryFollower(library, config.laws, self._metrics)
        self._loop = Loop(service, "worker")
        self._subscription = self._loop.bus.subscribe(NOTICE_TOPICS, config.group)
        self._loop.while_waiting = self._keep_alive
        self._child = Isolated(JobRunner(library, config.matching.settings), config.work.timeout_seconds, "spawn")
        self._probe_at = 0.0
        self._paused_until = dict.fromkeys(NOTICE_TOPICS, 0.0)
        self._unreadable: dict[Topic, tuple[Record, float]] = {}
        """The record that is waiting to be read again, and since when."""
        self.dead_letters = 0

    def run(self) -> None:
        """Raises `Stopped` when the service stops."""
        with contextlib.closing(self._loop), contextlib.closing(self._subscription), contextlib.closing(self._child):
            remove_abandoned(self._products)
            self._loop.persist("storage", self._child.start)
            while True:
                self._loop.beat()
                if time.monotonic() >= self._probe_at:
                    self._probe()
                if record := self._loop.persist("bus", self._poll):
                    self._handle(record)
                elif self._drain_after and self._drain_after() and self._probe() == 0:
                    return

    def _poll(self) -> Record | None:
        topics = [topic for topic in NOTICE_TOPICS if self._paused_until[topic] <= time.monotonic()]
        record = self._subscription.poll(0.2 if self._drain_after else 1.0, topics)
        if record is None:
            for topic in topics:
                self._stop_waiting(topic)  # What we were waiting to read has gone to another worker.
        return record

    def _probe(self) -> int:
        """Refresh the library and return the backlog. A poll cannot tell that a broker is down; this can."""
        self._library.refresh()
        bus, group = self._loop.bus, self._config.group
        backlog = self._loop.persist("bus", lambda: {topic: bus.backlog(topic, group) for topic in NOTICE_TOPICS})
        for topic, count in backlog.items():
            self._metrics.backlog.labels(_MODES[topic]).set(count)
        self._probe_at = time.monotonic() + PROBE_SECONDS
        return sum(backlog.values())

    def _keep_alive(self) -> None:
        with contextlib.suppress(Outage):  # The next poll joins again.
            self._subscription.keep_alive()
            if time.monotonic() >= self._probe_at:
                self._probe_at = time.monotonic() + PROBE_SECONDS
                for topic, mode in _MODES.items():
                    self._metrics.backlog.labels(mode).set(self._loop.bus.backlog(topic, self._config.group))

    def _handle(self, record: Record) -> None:
        try:
            notice = Notice.decode(record.value)
        except GranuleError as error:
            self._reject(record, None, error)
            return
        with logs.about(notice.granule):
            outcome = self._loop.persist("library", lambda: self._process(notice))
            if isinstance(outcome, Finished):
                self._deliver(record, outcome)
            elif not self._put_off(record, notice, outcome):
                self._reject(record, notice, outcome)

    def _process(self, notice: Notice) -> Finished | GranuleError:
        self._library.refresh()
        replayed = self._loop.persist("storage", self._replayed_paths) if notice.replay_run else ()
        job = Job(notice, Roots.of(self._config, replayed), self._library.manifest)
        outcome = self._in_child(job)
        if isinstance(outcome, GranuleError) and outcome.cause in ("crash", "internal"):
            # Blame the granule only if the library is sound and it happens twice: the kernel also kills for memory.
            if damage := self._library.damage():
                raise Outage(damage)
            outcome = self._in_child(job)
        return outcome

    def _in_child(self, job: Job) -> Finished | GranuleError:
        self._child.submit(job)
        while not self._child.is_done(0.25):
            self._loop.beat()
            self._keep_alive()
        outcome = self._child.result()
        if isinstance(outcome, Finished | GranuleError):
            return outcome
        raise Outage(str(outcome)) if isinstance(outcome, LibraryError) else outcome

    def _put_off(self, record: Record, notice: Notice, error: GranuleError) -> bool:
        """Leave a file that cannot be read just now uncommitted, and let the other topic go on meanwhile."""
        if error.cause != "unreadable":
            return False
        waiting, since = self._unreadable.get(record.topic, (None, 0.0))
        if waiting != record:
            # A new file can take a while to show on another machine; an old one that is gone is gone.
            since = min(notice.arrived, time.time()) if isinstance(error, MissingFile) else time.time()
            self._unreadable[record.topic] = record, since
        is_unmounted = isinstance(error, MissingMount) and not self._drain_after
        if time.time() - since > self._config.work.read_retry_seconds and not is_unmounted:
            return False
        self._loop.report("inbox", str(error))
        self._paused_until[record.topic] = time.monotonic() + _READ_AGAIN_SECONDS
        return True

    def _stop_waiting(self, topic: Topic) -> None:
        if self._unreadable.pop(topic, None) and not self._unreadable:
            self._loop.report("inbox", None)

    def _deliver(self, record: Record, finished: Finished) -> None:
        """Product, batches, summary, commit: each once the one before is safe. A kill anywhere repeats the job."""
        stopwatch = Stopwatch()
        stopwatch.seconds.update(finished.stage_seconds)
        batches, summary = result_messages(finished.product, finished.notice)
        stopwatch.lap("publish")
        self._loop.persist("storage", lambda: write_atomically(self._products / summary.product, finished.file))
        stopwatch.lap("write")
        self._loop.publish(batches)
        summary = summary.model_copy(update={"finished": time.time()})
        self._loop.publish([Outgoing(Topic.DONE, summary.encode(), key=summary.job)])
        stopwatch.lap("publish")
        if self._commit(record):
            self._metrics.count_result(finished.product, summary, stopwatch.seconds, _MODES[record.topic])
        for warning in summary.warnings:
            log.warning("%s", warning)
        log.info("%d profiles: %d corrected, %d fallback", summary.profiles, summary.corrected, summary.fallback)

    def _reject(self, record: Record, notice: Notice | None, error: GranuleError) -> None:
        origin = (notice.id, notice.attempt) if notice else (record.topic.value, record.offset, record.partition)
        letter = DeadLetter(
            id=short_hash(*origin),
            granule=notice.granule if notice else None,
            uri=notice.uri if notice else None,
            cause=error.cause,
            error=printable(str(error)),
            replayed=record.topic == Topic.REPLAY,
            failed=time.time(),
            original=record.value if len(record.value) <= MAX_NOTICE_BYTES else b"",
        )
        # One key puts all dead letters in one partition, so `retry` can tell the old from the new.
        self._loop.publish([Outgoing(Topic.FAILED, letter.encode(), key="failed")])
        if self._commit(record):
            self._metrics.count_failure(error.cause, _MODES[record.topic])
        self.dead_letters += 1
        log.error("failed (%s): %s", error.cause, error)

    def _commit(self, record: Record) -> bool:
        """Only the worker whose commit holds counts the job, so sums over workers stay right."""
        self._stop_waiting(record.topic)
        return self._loop.persist("bus", lambda: self._subscription.commit(record))
