"""The Kafka bus."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, OffsetAndMetadata, TopicPartition, errors
from kafka.protocol.admin import DescribeGroupsRequest

from kustream.core.errors import Outage
from kustream.stream.bus.bus import Lag, Outgoing, Positions, Record, Topic
from kustream.stream.bus.kafka_clients import TIMEOUT_MS, Clients, ask
from kustream.stream.bus.kafka_errors import NO_SUCH_GROUP, check
from kustream.stream.bus.kafka_publisher import Publisher
from kustream.stream.bus.kafka_subscription import KafkaSubscription
from kustream.stream.bus.kafka_topics import Topics, leaderless
from kustream.stream.config.config import KafkaSection

_DESCRIBE = "Describe, which Read and Write include"
_ASK_AGAIN_SECONDS = 0.2
_NEW_PARTITIONS_SECONDS = 5.0
_NEW_TOPIC_SECONDS = 0.5


class KafkaBus:
    def __init__(self, section: KafkaSection, prefix: str, *, create: bool = True) -> None:
        self._clients = Clients(section)
        self._topics = Topics(self._clients, section, prefix, create=create)
        self._publisher = Publisher(self._clients, self._topics)
        self._offset_clients: dict[str, Any] = {}
        """For each group, a consumer that reads and sets its offsets without joining it."""
        self._committed: dict[tuple[str, TopicPartition], tuple[Any, int]] = {}
        """The topic's id, and the group's offset when it was last read."""
        self._losses_reported: dict[tuple[str, TopicPartition], tuple[int, int]] = {}
        """The offset up to which losses have been reported, and the log's end at that time."""

    def publish(self, messages: Sequence[Outgoing]) -> None:
        with self._clients.outages(self.close, "Write"):
            self._publisher.publish(messages)

    def subscribe(self, topics: Sequence[Topic], group: str) -> KafkaSubscription:
        def join() -> Any:
            with self._clients.outages(self.close, "Read"):
                for topic in topics:
                    self._topics.partitions(topic)
            return self._clients.make(KafkaConsumer, group_id=group, group_instance_id=self._clients.member_id)

        return KafkaSubscription(self._clients, group, join, {self._topics.names[topic]: topic for topic in topics})

    def _offset_client(self, group: str) -> Any:
        if group not in self._offset_clients:
            self._offset_clients[group] = self._clients.make(KafkaConsumer, group_id=group)
        return self._offset_clients[group]

    def backlog(self, topic: Topic, group: str) -> int:
        lag = self._lag(topic, group, report_losses=False)
        if lag.problem:
            raise Outage(f"Kafka has {lag.problem}")
        return lag.count

    def lag(self, topic: Topic, group: str) -> Lag:
        return self._lag(topic, group, report_losses=True)

    def _lag(self, topic: Topic, group: str, *, report_losses: bool) -> Lag:
        with self._clients.outages(self.close, _DESCRIBE, group, "Describe"):
            up, down = self._topics.partitions(topic)
            ends, lag = self._topics.offsets(up, end=True), Lag(problem=leaderless(down))
            topic_id = self._topics.id_of(topic)
            # Skip the partitions that were caught up and have not grown, so that an idle service sends few requests.
            behind = [part for part in up if (topic_id, ends[part]) != self._committed.get((group, part))]
            starts = self._topics.offsets(behind, end=False) if behind else {}
            for part in up:
                committed = ends[part]
                if part in starts:
                    committed = self._offset_client(group).committed(part, timeout_ms=TIMEOUT_MS) or 0
                    if committed > ends[part]:  # The group may have moved on since the end was read.
                        ends |= self._topics.offsets([part], end=True)
                    if report_losses:
                        lag.lost += self._newly_lost((group, part), committed, starts[part], ends[part])
                self._committed[group, part] = topic_id, committed
                is_in_range = starts.get(part, 0) <= committed <= ends[part]
                lag.committed[part.partition] = committed if is_in_range else starts[part]
                lag.stored[part.partition] = committed if is_in_range else 0
                lag.count += ends[part] - lag.committed[part.partition]
            return lag

    def _newly_lost(self, key: tuple[str, TopicPartition], committed: int, start: int, end: int) -> int:
        """How many records expired unread since the last call. A recreated topic counts as one."""
        reported, last_end = self._losses_reported.get(key, (0, 0))
        was_recreated = end < last_end or committed > max(end, reported)
        self._losses_reported[key] = max(start, committed, 0 if was_recreated else reported), end
        return 1 if was_recreated else max(0, start - max(committed, reported))

    def commit(self, topic: Topic, group: str, positions: Positions) -> None:
        name = self._topics.names[topic]
        offsets = {TopicPartition(name, part): OffsetAndMetadata(offset, "", -1) for part, offset in positions.items()}
        with self._clients.outages(self.close, "Read", group, "Read"):
            self._offset_client(group).commit(offsets, timeout_ms=TIMEOUT_MS)

    def has_members(self, group: str) -> bool:
        deadline = time.monotonic() + TIMEOUT_MS / 1000
        with self._clients.outages(self.close, _DESCRIBE, group, "Describe"):
            while True:
                try:
                    return bool(self._members(group))
                except NO_SUCH_GROUP:
                    return False
                except errors.BrokerResponseError as error:  # The group's coordinator may be starting or moving.
                    if not error.retriable or time.monotonic() > deadline:
                        raise
                    time.sleep(_ASK_AGAIN_SECONDS)

    def _members(self, group: str) -> Any:
        with contextlib.closing(self._clients.make(KafkaAdminClient)) as admin:
            coordinator = admin._manager.run(admin._find_coordinator_id, group)
            request = DescribeGroupsRequest(groups=[group], include_authorized_operations=False)
            (described,) = ask(admin, request, coordinator).groups
        check(described, f"the group {group}")
        return described.members

    def missing(self, topics: Sequence[Topic]) -> list[str]:
        with self._clients.outages(self.close, _DESCRIBE):
            return [self._topics.names[topic] for topic in topics if not self._topics.exists(topic)]

    def problem(self, topics: Sequence[Topic]) -> str | None:
        with self._clients.outages(self.close, _DESCRIBE):
            return leaderless([part for topic in topics for part in self._topics.partitions(topic)[1]])

    def advice(self, topics: Sequence[Topic]) -> list[str]:
        with self._clients.outages(self.close, _DESCRIBE):
            return list(self._topics.advice(topics))

    def read_from(self, topic: Topic, positions: Positions) -> Iterator[Record]:
        with self._clients.outages(self.close, "Read"):
            if topic == Topic.CONTROL and not self._topics.exists(topic):
                return
            up, down = self._topics.partitions(topic)
            ends = self._topics.offsets(up, end=True)
            wanted = {part: positions.get(part.partition, 0) for part in up}
            yield from self._read_up_to(
                topic, {part: at if at <= ends[part] else 0 for part, at in wanted.items()}, ends
            )
        if down:
            raise Outage(f"Kafka has {leaderless(down)}")

    def _read_up_to(
        self, topic: Topic, wanted: dict[TopicPartition, int], ends: dict[TopicPartition, int]
    ) -> Iterator[Record]:
        behind = [part for part, position in wanted.items() if position < ends[part]]
        if not behind:
            return
        starts, reader = self._topics.offsets(behind, end=False), self._topics.reader
        reader.assign(behind)
        for part in behind:
            reader.seek(part, max(starts[part], wanted[part]))
        last_received = time.monotonic()
        while any((reader.position(part, TIMEOUT_MS) or 0) < ends[part] for part in behind):
            for records in reader.poll(timeout_ms=1000, max_records=10_000).values():
                yield from (Record(topic, r.partition, r.offset, r.value or b"") for r in records)
                last_received = time.monotonic()
            if time.monotonic() - last_received > 3 * TIMEOUT_MS / 1000:
                raise errors.KafkaTimeoutError("the broker stopped answering")
        reader.unsubscribe()

    def read(self, topic: Topic, *, last: int | None = None, follow: bool = False) -> Iterator[Record]:
        with self._clients.outages(self.close, "Read"):
            up, down = self._topics.partitions(topic)
            ends = self._topics.offsets(up, end=True) if last is not None else {}
        positions = {part.partition: max(0, end - (last or 0)) for part, end in ends.items()}
        if follow:
            yield from self._follow(topic, positions, {part.partition for part in down} if last is not None else set())
        else:
            yield from self.read_from(topic, positions)

    def _follow(self, topic: Topic, positions: Positions, from_the_end: set[int]) -> Iterator[Record]:
        """Read for ever, taking up partitions that are added or that get their leader back.

        Those in `from_the_end` are down now, and are read from their end once they are up.
        """
        with (
            self._clients.outages(self.close, "Read"),
            contextlib.closing(self._clients.make(KafkaConsumer)) as consumer,
        ):
            assigned: set[TopicPartition] = set()
            while True:
                if new := set(self._topics.partitions(topic)[0]) - assigned:
                    assigned |= new
                    late = [part for part in new if part.partition in from_the_end]
                    positions |= {part.partition: end for part, end in self._topics.offsets(late, end=True).items()}
                    consumer.assign(list(assigned))
                    for part in assigned:
                        consumer.seek(part, positions.get(part.partition, 0))
                if not assigned:  # The topic does not exist yet.
                    time.sleep(_NEW_TOPIC_SECONDS)
                    continue
                look_again = time.monotonic() + _NEW_PARTITIONS_SECONDS
                while time.monotonic() < look_again:
                    for part, records in consumer.poll(timeout_ms=1000).items():
                        positions[part.partition] = records[-1].offset + 1
                        yield from (Record(topic, r.partition, r.offset, r.value or b"") for r in records)

    def close(self) -> None:
        offset_clients, self._offset_clients, self._committed = self._offset_clients, {}, {}
        self._topics.close()
        self._publisher.close()
        for client in offset_clients.values():
            with contextlib.suppress(errors.KafkaError):
                client.close(autocommit=False, timeout_ms=1000)
