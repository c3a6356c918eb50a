"""Take notices off the bus, and answer each with results or a dead letter."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable
from pathlib import Path

from kustream.core.errors import GranuleError, LibraryError, Outage, SourceError
from kustream.correction.stopwatch import Stopwatch
from kustream.products.storing import store_product
from kustream.sources.connect import open_store
from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, NOTICE_TOPICS, Outgoing, Record, TooLarge, Topic
from kustream.stream.bus.messages import MAX_NOTICE_BYTES, DeadLetter, Notice, short_hash
from kustream.stream.service import logs
from kustream.stream.service.loop import PROBE_SECONDS, Loop, Service
from kustream.stream.service.metrics import MODE_OF, WorkerMetrics
from kustream.stream.service.roots import Roots
from kustream.stream.worker.cancellations import Cancellations
from kustream.stream.worker.fetching import Fetcher
from kustream.stream.worker.job import Downloaded, Finished, Job, JobRunner
from kustream.stream.worker.library_follower import LibraryFollower
from kustream.stream.worker.live_queue import LiveQueue
from kustream.stream.worker.results import Results
from kustream.stream.worker.retry_policy import RetryPolicy
from kustream.system.files import printable
from kustream.system.isolation import Isolated
from kustream.system.tuning import release_memory

log = logging.getLogger("kustream.stream.worker")


class Worker:
    """With `drain_after`, it ends once that returns True and its group has no backlog.

    `replayed_paths` tells where operators have pointed `replay`, which is where replayed notices may lead.
    """

    def __init__(
        self,
        service: Service,
        replayed_paths: Callable[[], tuple[Path | str, ...]],
        *,
        drain_after: Callable[[], bool] | None = None,
    ) -> None:
        config = self._config = service.config
        self._replayed_paths, self._drain_after = replayed_paths, drain_after
        self._store, library = open_store(config.need_location("products")), config.need_location("library")
        if config.roots is None and config.source is None:
            config.need("inbox")
        self.metrics = WorkerMetrics(service.registry)
        self._loop = Loop(service, "worker")
        self._library = LibraryFollower(library, self._loop, self.metrics)
        self._subscription = self._loop.bus.subscribe(NOTICE_TOPICS, config.group)
        runner = JobRunner(self._library.folder, config.matching.settings)
        self._child = Isolated(runner, config.work.timeout_seconds, "spawn")
        self._cancellations = Cancellations(self._loop.bus)
        self._retry_policy = RetryPolicy(self._loop, drain=drain_after is not None)
        self._live_queue = LiveQueue(self._subscription, self._retry_policy)
        self._fetcher = Fetcher(self._loop, self.metrics, self._should_give_way)
        self._probe_at, self._max_bytes = 0.0, MAX_MESSAGE_BYTES
        self.dead_letters = 0

    def run(self) -> None:
        """Raises `Stopped` when the service stops."""
        with contextlib.closing(self):
            self.start()
            while self.step() or not (self._drain_after and self._drain_after() and self._probe()):
                pass

    def start(self) -> None:
        self._library.start()
        self._loop.while_waiting = self._keep_alive
        self._loop.retry_forever("storage", self._child.start)
        self._loop.check_topics([topic for topic in Topic if topic != Topic.CONTROL])

    def step(self) -> bool:
        """Handle one notice. Returns False if none was due within a second."""
        self._loop.beat()
        if time.monotonic() >= self._probe_at:
            self._probe()
        if record := self._loop.retry_forever("bus", self._poll):
            self._handle(record)
            release_memory()
        return record is not None

    def close(self) -> None:
        with contextlib.ExitStack() as stack:
            for part in (self._loop, self._subscription, self._child, self._library):
                stack.callback(part.close)

    def _poll(self) -> Record | None:
        if record := self._live_queue.claim_next():
            return record
        topics = [topic for topic in NOTICE_TOPICS if not self._retry_policy.is_paused(topic)]
        if Topic.GRANULES in topics and not self._live_queue.is_in_bus_order:
            topics.remove(Topic.GRANULES)
        record = self._subscription.poll(0.2 if self._drain_after else 1.0, topics)
        if record is None and Topic.REPLAY in topics:
            self._retry_policy.forget(Topic.REPLAY)
        if record and record.topic == Topic.GRANULES:
            # More may have come during the wait, such as a whole backlog once the worker has joined its group.
            return self._live_queue.claim_next() or (record if self._subscription.claim(record) else None)
        return record

    def _should_give_way(self, notice: Notice) -> bool:
        with contextlib.suppress(Outage):
            return self._live_queue.has_one_before(notice)
        return False

    def _probe(self) -> bool:
        """Refresh the library and the backlog, and return whether that is empty.

        A poll cannot tell that a broker is down.
        """
        self._loop.retry_forever("library", self._check_library)
        return self._loop.retry_forever("bus", self._measure_backlog)

    def _check_library(self) -> None:
        """Take up a new one. No granule is corrected with one that has been found damaged."""
        self._library.refresh()
        if self._library.is_suspect:
            self._child.close()  # It still has the damaged files mapped.
            if damage := self._library.damage():
                raise Outage(damage)

    def _measure_backlog(self) -> bool:
        self._probe_at, lags = time.monotonic() + PROBE_SECONDS, []
        for topic, mode in MODE_OF.items():
            lags.append(lag := self._loop.bus.lag(topic, self._config.group))
            self.metrics.backlog.labels(mode).set(lag.count)
            self._loop.report_lost_notices(topic, lag)
        self._loop.report("partitions", next((lag.problem for lag in lags if lag.problem), None))
        return not any(lag.count or lag.problem for lag in lags)

    def _keep_alive(self) -> None:
        with contextlib.suppress(Outage):  # The next poll joins again.
            self._subscription.keep_alive()
            if time.monotonic() >= self._probe_at:
                self._measure_backlog()

    def _handle(self, record: Record) -> None:
        try:
            notice = self._retry_policy.held.get(record) or Notice.decode(record.value)
        except GranuleError as error:
            self._reject(record, None, error)
            return
        if self._cancellations.apply_to(notice):
            self._commit(record)
            return
        if not self._retry_policy.is_due(notice):
            self._retry_policy.pause(record.topic)
            return
        self._live_queue.note_taken(notice)
        with logs.about(notice.granule):
            outcome = self._attempt(notice)
            if isinstance(outcome, Finished):
                self._retry_policy.after_success(record)
                self._deliver(record, notice, outcome)
            elif isinstance(decision := self._retry_policy.after_failure(record, notice, outcome), GranuleError):
                self._reject(record, notice, decision)
            elif decision:
                self._commit(record)

    def _attempt(self, notice: Notice) -> Finished | GranuleError | SourceError:
        replayed = self._loop.retry_forever("storage", self._replayed_paths) if notice.replay_run else ()
        roots, stopwatch = Roots.of(self._config, replayed), Stopwatch()
        with self._fetcher.copy_of(notice, roots, is_overdue=self._retry_policy.is_overdue(notice)) as copy:
            if isinstance(copy, GranuleError | SourceError):
                return copy
            if copy:
                stopwatch.lap("download")
            outcome = self._loop.retry_forever("library", lambda: self._process(notice, roots, copy))
        if isinstance(outcome, Finished):
            outcome.stage_seconds.update(stopwatch.seconds)
        return outcome

    def _process(self, notice: Notice, roots: Roots, copy: Downloaded | None) -> Finished | GranuleError:
        self._check_library()
        job = Job(notice, roots, self._library.manifest, copy)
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

    def _deliver(self, record: Record, notice: Notice, finished: Finished) -> None:
        """Product, batches, summary, commit: each once the one before is safe. A kill anywhere repeats the job."""
        stopwatch, results = Stopwatch(), Results(finished.product, finished.notice)
        stopwatch.seconds.update(finished.stage_seconds)
        store = functools.partial(store_product, self._store, finished.product.attributes, finished.file)
        name = self._loop.retry_forever("storage", lambda: self._loop.wait_for(store))
        stopwatch.lap("write")
        summary = results.summary(name, self._send_batches(results), notice.id)
        self._loop.publish([Outgoing(Topic.DONE, summary.encode(), key=summary.job)])
        stopwatch.lap("publish")
        if self._commit(record):
            self.metrics.count_result(finished.product, summary, stopwatch.seconds, MODE_OF[record.topic])
        for warning in summary.warnings:
            log.warning("%s", warning)
        log.info("%d profiles: %d corrected, %d fallback", summary.profiles, summary.corrected, summary.fallback)

    def _send_batches(self, results: Results) -> list[str]:
        """Returns their ids. A batch that the broker finds too large is halved until it fits."""
        sent: list[str] = []
        while True:
            batches = results.batches(self._max_bytes, frozenset(sent))
            try:
                self._loop.publish(list(batches.values()))
                return [*sent, *batches]
            except TooLarge as error:
                sent += [name for name, batch in batches.items() if batch not in error.rejected]
                if (smallest := min(len(batch.value) for batch in error.rejected)) > self._max_bytes:
                    raise  # It holds a single profile.
                self._max_bytes = smallest - 1
                log.warning("splitting batches: %s", error)

    def _reject(self, record: Record, notice: Notice | None, error: GranuleError) -> None:
        origin = (notice.id, notice.attempt) if notice else (record.topic.value, record.offset, record.partition)
        dead_letter = DeadLetter(
            id=short_hash(*origin),
            granule=notice.granule if notice else None,
            uri=notice.uri if notice else None,
            cause=error.cause,
            error=printable(str(error)),
            replayed=record.topic == Topic.REPLAY,
            failed=time.time(),
            original=record.value if len(record.value) <= MAX_NOTICE_BYTES else b"",
        )
        # One key keeps the dead letters in order.
        self._loop.publish([Outgoing(Topic.FAILED, dead_letter.encode(), key="failed")])
        if self._commit(record):
            self.metrics.count_failure(error.cause, MODE_OF[record.topic])
        self.dead_letters += 1
        log.error("failed (%s): %s", error.cause, error)

    def _commit(self, record: Record) -> bool:
        """False if the group has given the notice to another worker. That one then counts the job in its metrics."""
        self._retry_policy.held.pop(record, None)
        return self._loop.retry_forever("bus", lambda: self._subscription.commit(record))
