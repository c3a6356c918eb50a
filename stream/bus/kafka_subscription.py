"""One member of a Kafka consumer group.

Fetched records wait in a local queue per partition until they are committed. That lets one topic go ahead
of another, and lets `keep_alive` poll the broker without losing what comes back.

Kafka keeps one offset for a partition. Records that are committed ahead of it are named in that offset's metadata.
On a broker that does not keep metadata, they are offered again after a rebalance.
"""

import contextlib
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors

from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.kafka_clients import TIMEOUT_MS, Clients
from kustream.stream.bus.kafka_coordinator import finishing_rebalances
from kustream.stream.bus.kafka_errors import REASSIGNED

_KEEP_ALIVE_SECONDS = 2.0
"""How often a busy worker polls. A shorter job commits before it joins a rebalance, and so is not done twice."""
_LOOK_AHEAD_SECONDS = 0.005
_MOST_AHEAD = 250
"""A broker takes 4,096 bytes of metadata. After a rebalance, records beyond this many are handled again."""


class _Rebalances(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs on the client's I/O thread, where a commit would raise. So it only records the event."""

    def __init__(self) -> None:
        self.assignments = 0
        self.is_running = True

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.is_running = True

    def on_partitions_assigned(self, assigned: Any) -> None:
        self.assignments += 1
        self.is_running = False


class KafkaSubscription:
    def __init__(self, clients: Clients, group: str, join: Callable[[], Any], topics: dict[str, Topic]) -> None:
        self._clients, self._group, self._join, self._topics = clients, group, join, topics
        self._consumer: Any = None
        self._rebalances = _Rebalances()
        self._assignments_seen = 0
        self._queues: dict[TopicPartition, dict[int, Any]] = {}
        """By offset, in order."""
        self._fetched_to: dict[TopicPartition, int] = {}
        self._ahead: dict[TopicPartition, set[int]] = {}
        self._topic_ids: dict[str, Any] = {}
        self._most_ahead = _MOST_AHEAD
        self._never_paused: set[Topic] = set()
        self._committed: dict[TopicPartition, int] = {}
        self._fetched_at = self._empty_offsets_checked_at = 0.0

    def _outages(self) -> contextlib.AbstractContextManager[None]:
        return self._clients.outages(self.close, "Read", self._group, "Read")

    def poll(self, timeout: float, topics: Sequence[Topic]) -> Record | None:
        deadline = time.monotonic() + timeout
        with self._outages():
            while True:
                if not self._oldest(topics):
                    self._fetch(max(0, deadline - time.monotonic()))
                # A live notice may have arrived since the queues were filled, so fetch until nothing more comes.
                while self._oldest(topics) and self._fetch(_LOOK_AHEAD_SECONDS):
                    pass
                if record := self._oldest(topics):
                    return record
                if time.monotonic() >= deadline:
                    self._commit_empty_offsets()
                    return None

    def _commit_empty_offsets(self) -> None:
        """Commit past offsets that hold no record, such as transaction markers, or they would count as backlog."""
        is_stable = not self._rebalances.is_running and self._assignments_seen == self._rebalances.assignments
        if not is_stable or time.monotonic() - self._empty_offsets_checked_at < _KEEP_ALIVE_SECONDS:
            return
        self._empty_offsets_checked_at = time.monotonic()
        for part, committed in list(self._committed.items()):
            state = self._consumer._subscription.assignment.get(part)  # position() would ask the broker.
            if not self._queues.get(part) and state and state.position and state.position.offset != committed:
                self._commit(part, state.position.offset)

    def _commit(self, part: TopicPartition, offset: int) -> bool:
        self._ahead[part] = {ahead for ahead in self._ahead.get(part, ()) if ahead > offset}
        metadata = " ".join(f"done={ahead}" for ahead in sorted(self._ahead[part])[: self._most_ahead])
        try:
            self._consumer.commit({part: OffsetAndMetadata(offset, metadata, -1)}, timeout_ms=TIMEOUT_MS)
        except REASSIGNED:
            return False
        except errors.OffsetMetadataTooLargeError:
            if not metadata:
                raise
            self._most_ahead = metadata.count("done=") // 2  # This broker takes less than the usual.
            return self._commit(part, offset)
        self._committed[part] = offset
        return True

    def _oldest(self, topics: Sequence[Topic]) -> Record | None:
        for topic in topics:
            firsts = [next(iter(queue.values())) for queue in self._queues_of(topic) if queue]
            if firsts:
                oldest = min(firsts, key=lambda record: (record.timestamp or 0, record.offset))
                return Record(topic, oldest.partition, oldest.offset, oldest.value or b"")
        return None

    def _queues_of(self, topic: Topic) -> list[dict[int, Any]]:
        return [queue for part, queue in self._queues.items() if self._topics[part.topic] == topic]

    def waiting(self, topic: Topic) -> list[Record]:
        with self._outages():
            if topic not in self._never_paused:
                self._never_paused.add(topic)
                for part in self._queues:
                    self._consumer.resume(part)
            while self._fetch(_LOOK_AHEAD_SECONDS):
                pass
        queued = (record for queue in self._queues_of(topic) for record in queue.values())
        return [Record(topic, record.partition, record.offset, record.value or b"") for record in queued]

    def claim(self, record: Record) -> bool:
        return record.offset in self._queues.get(self._partition_of(record), ())

    def _partition_of(self, record: Record) -> TopicPartition:
        name = next(name for name, topic in self._topics.items() if topic == record.topic)
        return TopicPartition(name, record.partition)

    def _fetch(self, timeout: float) -> bool:
        """Fill the queues, and return whether anything came.

        A partition is paused while its queue holds records, unless `waiting` is to see them all. Either way, repeated
        calls soon return False.
        """
        if self._consumer is None:
            self._consumer = finishing_rebalances(self._join())
            self._rebalances, self._assignments_seen = _Rebalances(), 0
            self._consumer.subscribe(list(self._topics), listener=self._rebalances)
        fetched = self._consumer.poll(timeout_ms=timeout * 1000, max_records=100_000)
        self._fetched_at = time.monotonic()
        if self._rebalances.is_running:
            self._queues.clear()
        elif self._has_new_topic() or self._assignments_seen != self._rebalances.assignments:
            self._assignments_seen = self._rebalances.assignments
            self._seek_to_committed(fetched)
        else:
            for part, records in fetched.items():
                self._enqueue(part, records)
        return bool(fetched)

    def _has_new_topic(self) -> bool:
        """Whether one was deleted and created again. The client would keep its old position, and so skip notices."""
        ids = {name: topic_id for name in self._topics if (topic_id := self._consumer._cluster.topic_id(name))}
        before, self._topic_ids = self._topic_ids, self._topic_ids | ids
        return any(before.get(name, topic_id) != topic_id for name, topic_id in ids.items())

    def _seek_to_committed(self, fetched: dict[TopicPartition, list[Any]]) -> None:
        """After a rebalance, or in a new topic, only the group's committed offsets say what is left to do."""
        self._queues.clear()
        self._committed.clear()
        for part in self._consumer.assignment():
            self._consumer.resume(part)
            stored = self._consumer.committed(part, metadata=True, timeout_ms=TIMEOUT_MS)
            self._ahead[part] = set(map(int, re.findall(r"done=(\d+)", (stored and stored.metadata) or "")))
            # Offset 0 may have expired, and the client then moves to the start by itself. Looking that start up
            # here would block while the partition has no leader.
            self._committed[part] = self._fetched_to[part] = start = stored.offset if stored else 0
            if fetched.get(part) and fetched[part][0].offset == start:
                self._enqueue(part, fetched[part])
            else:
                self._consumer.seek(part, start)

    def _enqueue(self, part: TopicPartition, records: list[Any]) -> None:
        if records[0].offset < self._fetched_to.get(part, 0):  # The topic was made anew, so its offsets start again.
            self._queues[part], self._ahead[part] = {}, set()
        ahead, queue = self._ahead.get(part, ()), self._queues.setdefault(part, {})
        queue.update({record.offset: record for record in records if record.offset not in ahead})
        self._fetched_to[part] = records[-1].offset + 1
        if queue and self._topics[part.topic] not in self._never_paused:
            self._consumer.pause(part)

    def commit(self, record: Record) -> bool:
        part = self._partition_of(record)
        with self._outages():
            if self._consumer is not None and part in self._consumer.assignment() and not self._queues.get(part):
                self._fetch(_KEEP_ALIVE_SECONDS)  # A rebalance left the partition with us, but emptied its queue.
            queue = self._queues.get(part, {})
            if record.offset not in queue or (queue[record.offset].value or b"") != record.value:
                return False
            del queue[record.offset]
            self._ahead.setdefault(part, set()).add(record.offset)
            if not self._commit(part, next(iter(queue), self._fetched_to[part])):
                self.close()
                return False
            if not queue:
                self._consumer.resume(part)
        return True

    def keep_alive(self) -> None:
        if self._consumer is not None and time.monotonic() - self._fetched_at > _KEEP_ALIVE_SECONDS:
            with self._outages():
                self._fetch(0.1)

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        self._queues.clear()
        if consumer is not None:
            with contextlib.suppress(errors.KafkaError):
                consumer.close(autocommit=False, timeout_ms=2000)
