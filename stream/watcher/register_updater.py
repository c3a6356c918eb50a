"""Keep the register up to date, measure its gaps and failures, and publish again the notices that the bus has lost.

It has its own thread and its own connection, and only warns when it cannot work: new granules never wait for it.
"""

import logging
import threading
import time
from contextlib import suppress

from kustream.core.errors import KustreamError
from kustream.stream.bus.bus import NOTICE_TOPICS, Denied, Positions, Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.register.follower import catch_up, lost_notices, open_dead_letters, settle_unanswered
from kustream.stream.register.gaps import covered, gaps_between, recent_gaps
from kustream.stream.register.ledger_import import import_ledger
from kustream.stream.register.register import Register
from kustream.stream.service import logs
from kustream.stream.service.loop import PROBE_SECONDS, Loop, Service, Stopped
from kustream.stream.service.metrics import MODE_OF, WatcherMetrics

log = logging.getLogger("kustream.stream.register")

_LONGEST_WAIT_SECONDS = 3600.0
_DENIED_SECONDS = 300.0
_NEVER_SENT = (0.0, PROBE_SECONDS / 4)
_SENDS_PER_STEP = 32
"""Enough for one notice to try each partition."""


class RegisterUpdater:
    def __init__(self, service: Service, metrics: WatcherMetrics) -> None:
        self._config, self._metrics = service.config, metrics
        self._loop, self._register = (
            Loop(service, "register updater"),
            Register(service.config.state, service.config.topic_prefix),
        )
        self._loop.report("bus", None)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="register updater", daemon=True)
        self._problem: str | None = None
        self._measured_at: Positions | None = None
        self._resent: dict[str, tuple[float, float]] = {}
        """For each job, when it may be sent once more, and how long it will have waited."""

    def start(self) -> None:
        self._thread.start()

    def _run(self) -> None:
        with suppress(Stopped):
            while not self._closing.wait(self.step()):
                pass
        self._release()

    def catch_up(self) -> None:
        """Only take in what is new. If that fails, `step` will say so."""
        with suppress(KustreamError, OSError):
            catch_up(self._register, self._loop.bus, self._stop_if_closing)

    def step(self) -> float:
        """Returns how long to wait before the next."""
        try:
            catch_up(self._register, self._loop.bus, self._stop_if_closing)
            import_ledger(self._register, self._config)
            self._measure()
            for topic in NOTICE_TOPICS:
                self._republish(topic)
            settle_unanswered(self._register, self._loop.bus, self._config)
        except (KustreamError, OSError) as error:
            if str(error) != self._problem:
                log.warning("cannot check for lost notices, but publishing goes on: %s", error)
            self._problem = str(error)
            return _DENIED_SECONDS if isinstance(error, Denied) else PROBE_SECONDS
        self._problem = None
        return PROBE_SECONDS

    def _measure(self) -> None:
        """The gaps are worked out again only when a summary has come."""
        self._metrics.open_failures.set(len(open_dead_letters(self._register, self._loop.bus, self._config)))
        if (positions := self._register.positions(Topic.DONE)) != self._measured_at:
            self._metrics.show_gaps(gaps_between(covered(self._register)), recent_gaps(self._register))
            self._measured_at = positions

    def _stop_if_closing(self) -> None:
        if self._closing.is_set() or self._loop.service.stop.is_set():
            raise Stopped

    def _republish(self, topic: Topic) -> None:
        lag, notices = lost_notices(self._register, self._loop.bus, topic, self._config.group)
        lag.lost = max(lag.lost, sum(notice.id not in self._resent for notice in notices))
        self._loop.report_lost_notices(topic, lag)
        due = [notice for notice in notices if time.monotonic() >= self._resent.get(notice.id, _NEVER_SENT)[0]]
        if due:
            self._send(topic, due)
        for notice in due:
            waited = min(2 * self._resent.get(notice.id, _NEVER_SENT)[1], _LONGEST_WAIT_SECONDS)
            self._resent[notice.id] = time.monotonic() + waited, waited
            self._metrics.republished.labels(MODE_OF[topic]).inc()
            with logs.about(notice.granule):
                log.warning("its notice was lost from the bus; published again")
        self._resent = {job: at for job, at in self._resent.items() if time.monotonic() - at[0] < _LONGEST_WAIT_SECONDS}

    def _send(self, topic: Topic, notices: list[Notice]) -> None:
        """Send them until each is waiting or answered.

        A topic made anew keeps the group's old offsets, and a notice that lands below one passes for read.
        """
        jobs = {notice.id for notice in notices}
        for _ in range(_SENDS_PER_STEP):
            self._loop.bus.publish([notice.outgoing() for notice in notices])
            lag, missing = lost_notices(self._register, self._loop.bus, topic, self._config.group)
            self._loop.report_lost_notices(topic, lag)
            if not (notices := [notice for notice in missing if notice.id in jobs]):
                return

    def _release(self) -> None:
        self._loop.close()
        self._register.close()

    def close(self) -> None:
        self._closing.set()
        if self._thread.ident is None:
            self._release()
        else:
            self._thread.join(3)  # It may be waiting for a dead broker, and has nothing to lose.
