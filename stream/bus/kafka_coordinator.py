"""Make kafka-python finish a rebalance that outlasts one poll.

The client joins its group in the background, but takes up the new assignment only if a poll is waiting when it comes.
If none is, it joins again, which can start another rebalance. Worse, if the reason was that a topic's partitions had
changed, it sees no more reason to join, and stays for ever with its partitions revoked and its heartbeat off.
"""

from typing import Any

from kafka.coordinator.consumer import ConsumerCoordinator


class _Coordinator(ConsumerCoordinator):  # type: ignore[misc]
    """A rebalance lasts until a poll has taken up its assignment."""

    _waiting_assignment: bytes | None = None

    def need_rejoin(self) -> bool:
        return bool(self.rejoining or super().need_rejoin())

    async def _do_join_and_sync_async(self) -> bytes | None:
        if self._waiting_assignment is None:
            self._waiting_assignment = await super()._do_join_and_sync_async()
        return self._waiting_assignment

    async def _on_join_complete_async(self, *arguments: Any) -> None:
        self._waiting_assignment = None
        await super()._on_join_complete_async(*arguments)


def finishing_rebalances(consumer: Any) -> Any:
    """Change a consumer that has not yet subscribed. The client has no option for its coordinator's class."""
    consumer._coordinator.__class__ = _Coordinator
    return consumer
