"""Publish a notice, record that, and keep the time since the last real granule."""

import time

from kustream.stream.bus.messages import Notice
from kustream.stream.register.register import Register, UnpublishedFile
from kustream.stream.service.loop import Loop
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.ledger import Ledger, Signature
from kustream.system.files import printable


class Announcer:
    def __init__(self, loop: Loop, metrics: WatcherMetrics) -> None:
        config = loop.service.config
        self._loop, self._metrics = loop, metrics
        self.ledger, self.register = Ledger(config.need("state")), Register(config.state, config.topic_prefix)
        self._replacements, self._arrived_at, self._has_arrived = 0, _uptime(), False
        metrics.arrival_age.set_function(lambda: _uptime() - self._arrived_at)
        metrics.last_arrival.set_function(lambda: self._has_arrived * (time.time() - (_uptime() - self._arrived_at)))

    def start(self) -> None:
        if last := self._loop.retry_forever("storage", self.ledger.last_arrival):
            self._arrived_at, self._has_arrived = _uptime() - (time.time() - last), True

    def has_forgotten(self) -> bool:
        """Whether the ledger has been deleted or replaced since this was last asked."""
        before, self._replacements = self._replacements, self._loop.retry_forever("storage", self.ledger.replacements)
        return before != self._replacements

    def announce(self, notice: Notice, name: str, signature: Signature | None, *, is_granule: bool) -> str | None:
        """Publish unless the job has been published before, and then return the name that it had.

        With no `signature` the file is broken and still to be watched. Only what `is_granule` shows that the feed is
        alive.
        """
        retry_forever = self._loop.retry_forever
        earlier = retry_forever("storage", lambda: self.ledger.path_of(notice.id))
        if (
            earlier
            and (attempt := retry_forever("storage", lambda: self.register.failed_attempt(notice.id))) is not None
        ):
            notice, earlier = notice.model_copy(update={"attempt": attempt + 1}), None  # It had vanished, and is back.
        if earlier is None:
            self._loop.publish([notice.outgoing()])
            retry_forever("storage", lambda: self.register.sent([notice]))
        elif signature:
            retry_forever("storage", lambda: self._note_duplicate(notice, name, earlier))
        retry_forever("storage", lambda: self.ledger.record(notice.id, name, signature, is_granule=is_granule))
        if earlier is None and is_granule:
            self._arrived_at, self._has_arrived = _uptime(), True
        if earlier is None or signature:
            self._metrics.arrivals.labels("duplicate" if earlier else "published" if is_granule else "broken").inc()
        return earlier

    def _note_duplicate(self, notice: Notice, name: str, earlier: str) -> None:
        """A file that was only touched, or moved to another folder, is still the granule that it was."""
        original, inbox = self.register.granule_of(notice.id) or earlier, self._loop.service.config.inbox
        is_same_file = original == notice.granule and (
            earlier == name or bool(inbox and not (inbox / earlier).exists())
        )
        duplicate = UnpublishedFile(
            notice.granule, "duplicate", "duplicate", f"the same content as {printable(original)}"
        )
        self.register.record_unpublished({notice.uri: None if is_same_file else duplicate})

    def close(self) -> None:
        self.ledger.close()
        self.register.close()


def _uptime() -> float:
    """Unlike the time of day it never steps, and unlike `monotonic` it runs on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
