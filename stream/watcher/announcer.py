"""Publish a notice, record that, and keep the time since the last real granule."""

import functools
import logging
import time
from collections.abc import Callable, Collection
from typing import TypeVar

from kustream.stream.bus.messages import Notice
from kustream.stream.register.deliveries import Recheck, due_rechecks, next_notice
from kustream.stream.register.other_prefixes import adopt_other_prefixes
from kustream.stream.register.register import Register, UnpublishedFile
from kustream.stream.service.loop import Loop
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.ledger import Ledger, Signature
from kustream.system.files import is_address, printable

log = logging.getLogger("kustream.stream.watcher")

Value = TypeVar("Value")


class Announcer:
    def __init__(self, loop: Loop, metrics: WatcherMetrics, *, drain: bool) -> None:
        config = loop.service.config
        self._loop, self._metrics, self._drain = loop, metrics, drain
        self._rechecks: dict[str, list[Recheck]] = {}
        """By address, the reasons to announce it again."""
        self._rechecked: set[tuple[Recheck, str]] = set()
        self.ledger, self.register = Ledger(config.need("state")), Register(config.state, config.topic_prefix)
        self._replacements, self._arrived_at, self._has_arrived = 0, _uptime(), False
        metrics.arrival_age.set_function(lambda: _uptime() - self._arrived_at)
        metrics.last_arrival.set_function(lambda: self._has_arrived * (time.time() - (_uptime() - self._arrived_at)))

    def start(self) -> None:
        self._stored(lambda: adopt_other_prefixes(self.register, self._loop.service.config))
        if last := self._stored(self.ledger.last_arrival):
            self._arrived_at, self._has_arrived = _uptime() - (time.time() - last), True

    def has_forgotten(self) -> bool:
        """Whether the ledger has been deleted or replaced since this was last asked."""
        before, self._replacements = self._replacements, self._stored(self.ledger.replacements)
        return before != self._replacements

    def announce(self, notice: Notice, name: str, signature: Signature | None, *, is_granule: bool) -> None:
        """Publish, unless this content has a job that is queued or whose outcome still stands.

        `name` is the file's in the ledger. With no `signature` the file is broken and still to be watched. Only what
        `is_granule` shows that the feed is alive.
        """
        earlier = self._stored(lambda: self.ledger.path_of(notice.id))
        is_recheck = signature is not None and self._stored(lambda: self.ledger.signature(name)) == signature
        outgoing = self._stored(lambda: next_notice(self.register, notice)) or (None if earlier else notice)
        if outgoing:
            self._loop.publish([outgoing.outgoing()])
            self._stored(lambda: self.register.sent([outgoing]))
        elif earlier and signature and not is_recheck:
            self._stored(lambda: self._note_duplicate(notice, name, earlier))
            self._metrics.arrivals.labels("duplicate").inc()
            log.info("skipped: the same granule as %s", earlier)
        if outgoing or not is_recheck:
            self._stored(lambda: self.ledger.record(notice.id, name, signature, is_granule=is_granule))
        self._rechecked |= {(recheck, notice.uri) for recheck in self._rechecks.pop(notice.uri, ())}
        if outgoing and outgoing.attempt:
            log.info("published again: it had failed, but is still there")
        elif outgoing:
            self._note_arrival(is_whole=signature is not None, is_granule=is_granule)

    def _note_arrival(self, *, is_whole: bool, is_granule: bool) -> None:
        if is_granule:
            self._arrived_at, self._has_arrived = _uptime(), True
        self._metrics.arrivals.labels("published" if is_granule else "broken").inc()
        if is_whole:
            log.info("published")
        else:
            log.warning("still incomplete or unreadable; reported, and processed if it is completed")

    def to_announce_again(self) -> Collection[str]:
        """The addresses to `announce` if the source still has them, although they have not changed.

        Each is named until it has been announced. A drain does not wait for a failure's next retry to be due.
        """
        config, self._rechecks = self._loop.service.config, {}
        due = self._stored(lambda: set(due_rechecks(self.register, 0 if self._drain else config.watch.poll_seconds)))
        self._rechecked = {(recheck, uri) for recheck, uri in self._rechecked if recheck in due}
        for recheck in due:
            for uri in self._stored(functools.partial(self._addresses_of, recheck)):
                if (recheck, uri) not in self._rechecked:
                    self._rechecks.setdefault(uri, []).append(recheck)
        return set(self._rechecks)

    def _addresses_of(self, recheck: Recheck) -> set[str]:
        """Its own, those to which its contents were moved, and those of their copies."""
        addresses, inbox = {recheck.uri}, self._loop.service.config.inbox
        for content in recheck.contents:
            addresses.update(self.register.duplicates_of(content))
            if name := self.ledger.path_of(content):
                addresses.add((inbox / name).as_uri() if inbox and not is_address(name) else name)
        return addresses

    def _stored(self, action: Callable[[], Value]) -> Value:
        return self._loop.retry_forever("storage", action)

    def _note_duplicate(self, notice: Notice, name: str, earlier: str) -> None:
        """A file that was only touched, or moved to another folder, is still the granule that it was."""
        original, inbox = self.register.granule_of(notice.id) or earlier, self._loop.service.config.inbox
        is_same_file = original == notice.granule and (
            earlier == name or bool(inbox and not (inbox / earlier).exists())
        )
        why = f"the same content as {printable(original)} (job {notice.id})"
        duplicate = UnpublishedFile(notice.granule, "duplicate", "duplicate", why)
        self.register.record_unpublished({notice.uri: None if is_same_file else duplicate})

    def close(self) -> None:
        self.ledger.close()
        self.register.close()


def _uptime() -> float:
    """Unlike the time of day it never steps, and unlike `monotonic` it runs on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)
