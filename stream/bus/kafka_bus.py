"""The Kafka bus."""

import contextlib
import logging
import random
import time
from collections.abc import Iterator, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors

from kustream.stream.bus.bus import NOTICE_TOPICS, Outgoing, Record, Topic
from kustream.stream.bus.kafka_clients import TIMEOUT_MS, Clients
from kustream.stream.bus.kafka_subscription import KafkaSubscription
from kustream.stream.config.config import KafkaSection

log = logging.getLogger("kustream.stream.kafka_bus")

_PENDING_BYTES = 16 << 20
"""kafka-python does not bound its own send buffer."""
_UNFINISHED_WORK_RETENTION = {"retention.ms": str(30 * 86_400_000)}
_NOT_ALLOWED = (
    errors.IncompatibleBrokerVersion,
    errors.UnrecognizedBrokerVersion,
    errors.UnsupportedVersionError,
    errors.ClusterAuthorizationFailedError,
    errors.TopicAuthorizationFailedError,
    errors.PolicyViolationError,
)


class KafkaBus:
    def __init__(self, section: KafkaSection, prefix: str) -> None:
        self._section, self._clients = section, Clients(section)
        self._names = {topic: f"{prefix}.{topic}" for topic in Topic}
        self._producer: Any = None
        self._observers: dict[str, Any] = {}
        self._committed: dict[tuple[str, TopicPartition], int] = {}
        self._turns = dict.fromkeys(Topic, random.randrange(1 << 16))

    def _connect(self) -> Any:
        if self._producer is None:
            self._create_topics()
            self._producer = self._clients.make(KafkaProducer)
            for name in self._names.values():
                self._producer.partitions_for(name)  # Brokers that create topics on demand do so now.
        return self._producer

    def _create_topics(self) -> None:
        try:
            with contextlib.closing(self._clients.make(KafkaAdminClient)) as admin:
                existing = set(admin.list_topics())
                for topic, name in self._names.items():
                    if name not in existing:
                        with contextlib.suppress(errors.TopicAlreadyExistsError):
                            admin.create_topics({name: self._topic_settings(admin, topic)})
        except _NOT_ALLOWED as error:
            log.debug("not creating topics: %s", error)

    def _topic_settings(self, admin: Any, topic: Topic) -> dict[str, Any]:
        replicas = self._section.replication_factor or min(3, len(admin.describe_cluster()["brokers"]))
        configs = _UNFINISHED_WORK_RETENTION if topic in (*NOTICE_TOPICS, Topic.FAILED) else {}
        return {"num_partitions": self._section.partitions, "replication_factor": replicas, "configs": configs}

    def _partitions(self, topic: Topic) -> list[TopicPartition]:
        name = self._names[topic]
        return [TopicPartition(name, number) for number in sorted(self._connect().partitions_for(name))]

    def publish(self, messages: Sequence[Outgoing]) -> None:
        with self._clients.outages(self.close):
            pending, pending_bytes = [], 0
            for number, message in enumerate(messages, 1):
                pending.append(self._send(message))
                pending_bytes += len(message.value)
                if pending_bytes > _PENDING_BYTES or number == len(messages):
                    # flush() would return normally even if records had expired; only the futures tell.
                    for future in pending:
                        future.get(timeout=60)
                    pending, pending_bytes = [], 0

    def _send(self, message: Outgoing) -> Any:
        name = self._names[message.topic]
        if message.key:
            return self._connect().send(name, message.value, key=message.key.encode())
        partitions = self._partitions(message.topic)
        self._turns[message.topic] += 1
        partition = partitions[self._turns[message.topic] % len(partitions)].partition
        return self._connect().send(name, message.value, partition=partition)

    def subscribe(self, topics: Sequence[Topic], group: str) -> KafkaSubscription:
        def join() -> Any:
            self._connect()
            return self._clients.make(KafkaConsumer, group_id=group)

        return KafkaSubscription(self._clients, join, {self._names[topic]: topic for topic in topics})

    def backlog(self, topic: Topic, group: str) -> int:
        with self._clients.outages(self.close):
            partitions = self._partitions(topic)
            if group not in self._observers:
                self._observers[group] = self._clients.make(KafkaConsumer, group_id=group)  # It never joins.
            observer = self._observers[group]
            ends = observer.end_offsets(partitions, TIMEOUT_MS)
            # Asking only about partitions that were behind keeps an idle service quiet.
            behind = [part for part in partitions if ends[part] > self._committed.get((group, part), 0)]
            starts = observer.beginning_offsets(behind, TIMEOUT_MS) if behind else {}
            for part in behind:
                self._committed[group, part] = max(observer.committed(part, timeout_ms=TIMEOUT_MS) or 0, starts[part])
            return sum(max(0, ends[part] - self._committed[group, part]) for part in behind)

    def read(self, topic: Topic, *, last: int | None = None, follow: bool = False) -> Iterator[Record]:
        with self._clients.outages(self.close):
            partitions = self._partitions(topic)
            options = {} if follow else {"fetch_max_wait_ms": 100}
            with contextlib.closing(self._clients.make(KafkaConsumer, **options)) as consumer:
                consumer.assign(partitions)
                starts, ends = (
                    ask(partitions, TIMEOUT_MS) for ask in (consumer.beginning_offsets, consumer.end_offsets)
                )
                for part in partitions:
                    consumer.seek(part, starts[part] if last is None else max(starts[part], ends[part] - last))
                heard = time.monotonic()
                while follow or any(consumer.position(part, TIMEOUT_MS) < ends[part] for part in partitions):
                    for records in consumer.poll(timeout_ms=1000).values():
                        yield from (Record(topic, r.partition, r.offset, r.value or b"") for r in records)
                        heard = time.monotonic()
                    if not follow and time.monotonic() - heard > 3 * TIMEOUT_MS / 1000:
                        raise errors.KafkaTimeoutError("the broker stopped answering")

    def close(self) -> None:
        producer, observers = self._producer, self._observers
        self._producer, self._observers, self._committed = None, {}, {}
        with contextlib.suppress(errors.KafkaError):
            if producer:
                producer.close(timeout=1)
        for observer in observers.values():
            with contextlib.suppress(errors.KafkaError):
                observer.close(autocommit=False, timeout_ms=1000)
