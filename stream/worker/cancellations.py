"""Which replays an operator has cancelled."""

import logging
import time
from contextlib import suppress

from kustream.core.errors import GranuleError, Outage
from kustream.stream.bus.bus import Bus, Positions, Topic
from kustream.stream.bus.messages import Decision, Notice

log = logging.getLogger("kustream.stream.worker")

_ASK_SECONDS, _ASK_AFTER_FAILURE_SECONDS = 1.0, 300.0


class Cancellations:
    """It asks the bus only when a replayed notice comes, and then no more than once a second."""

    def __init__(self, bus: Bus) -> None:
        self._bus, self._ask_at = bus, 0.0
        self._positions: Positions = {}
        self._runs: set[str | None] = set()

    def apply_to(self, notice: Notice) -> bool:
        """What `retry` has resent is still wanted."""
        if not notice.replay_run or notice.attempt:
            return False
        if notice.replay_run not in self._runs and time.monotonic() >= self._ask_at:
            self._ask()
        return notice.replay_run in self._runs

    def _ask(self) -> None:
        try:
            for record in self._bus.read_from(Topic.CONTROL, self._positions):
                self._positions[record.partition] = record.offset + 1
                with suppress(GranuleError):
                    self._runs.add(Decision.decode(record.value).cancelled_run)
            self._ask_at = time.monotonic() + _ASK_SECONDS
        except Outage as error:
            log.warning("cannot learn whether a replay has been cancelled, so it goes on: %s", error)
            self._ask_at = time.monotonic() + _ASK_AFTER_FAILURE_SECONDS
