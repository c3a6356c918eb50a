"""Our topics on a Kafka cluster: make them, check those that someone else made, and know which partitions are up."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition, errors
from kafka.admin import ConfigResource

from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, NOTICE_TOPICS, Topic
from kustream.stream.bus.kafka_clients import TIMEOUT_MS, Clients
from kustream.stream.config.config import KafkaSection

log = logging.getLogger("kustream.stream.kafka_bus")

_DAY_MS = 86_400_000
_LONG_RETENTION_TOPICS = (*NOTICE_TOPICS, Topic.FAILED, Topic.CONTROL)
"""Their messages may wait for a worker or an operator, so they need a long retention."""
_METADATA_MAX_AGE_SECONDS = 2.0
_CANNOT_CREATE = (
    errors.IncompatibleBrokerVersion,
    errors.UnrecognizedBrokerVersion,
    errors.UnsupportedVersionError,
    errors.AuthorizationError,
    errors.PolicyViolationError,
)


class Topics:
    """It requests metadata only for the topics that a caller names, so a command needs no ACL on the others."""

    def __init__(self, clients: Clients, section: KafkaSection, prefix: str, *, create: bool) -> None:
        self._clients, self._section, self._may_create = clients, section, create
        self.names = {topic: f"{prefix}.{topic}" for topic in Topic}
        self._reader: Any = None
        self._refreshed_at = 0.0

    @property
    def reader(self) -> Any:
        """A consumer that is in no group."""
        if self._reader is None:
            if self._may_create:
                self._create()
            self._reader, self._refreshed_at = self._clients.make(KafkaConsumer, fetch_max_wait_ms=100), 0.0
            if not self._may_create:  # kafka-python accepts this option, but does not pass it on to its metadata.
                self._reader._cluster.config["allow_auto_create_topics"] = False
        return self._reader

    def partitions(self, topic: Topic) -> tuple[list[TopicPartition], list[TopicPartition]]:
        """The partitions that have a leader, and those that have none."""
        if not self._may_create and not self.exists(topic):
            return [], []
        cluster, name, deadline = self.reader._cluster, self.names[topic], time.monotonic() + TIMEOUT_MS / 1000
        while not cluster.available_partitions_for_topic(name) or self._is_metadata_stale():
            if time.monotonic() > deadline:
                state = "has no partition with a leader" if cluster.partitions_for_topic(name) else "does not exist"
                raise errors.KafkaError(f"the topic {name} {state}")
            self._refresh_metadata(name)
        with_leader = cluster.available_partitions_for_topic(name) or set()
        every = [TopicPartition(name, number) for number in sorted(cluster.partitions_for_topic(name) or ())]
        up = [part for part in every if part.partition in with_leader]
        return up, [part for part in every if part not in up]

    def _is_metadata_stale(self) -> bool:
        return time.monotonic() - self._refreshed_at > _METADATA_MAX_AGE_SECONDS

    def exists(self, topic: Topic) -> bool:
        """Unlike `partitions`, it does not wait for the topic to appear."""
        cluster, name = self.reader._cluster, self.names[topic]
        for _ in range(2):  # The first response may belong to a metadata request that was already under way.
            if not cluster.partitions_for_topic(name):
                self._refresh_metadata(name, at_once=True)
        return bool(cluster.partitions_for_topic(name))

    def _refresh_metadata(self, name: str, *, at_once: bool = False) -> None:
        """kafka-python has no public call that refreshes one topic's metadata, or that tells a partition's leader."""
        reader, cluster = self.reader, self.reader._cluster
        if at_once or name not in cluster._topics:
            cluster._last_refresh_ms = 0  # Skip the client's backoff of 0.1 s, which is meant for retries.
        cluster.add_topic(name)
        with contextlib.suppress(errors.InvalidMetadataError, errors.TopicAuthorizationFailedError):
            reader._net.run(reader._manager.wait_for, cluster.request_update(), TIMEOUT_MS)
        if name in cluster.unauthorized_topics:
            raise errors.TopicAuthorizationFailedError(name)
        self._refreshed_at = time.monotonic()

    def offsets(self, partitions: list[TopicPartition], *, end: bool) -> dict[TopicPartition, int]:
        """Where the partitions' logs begin or end."""
        look_up = self.reader.end_offsets if end else self.reader.beginning_offsets
        try:
            found: dict[TopicPartition, int] = look_up(partitions, TIMEOUT_MS)
        except KeyError as error:  # That is how the client reports a leader that has just gone.
            raise errors.LeaderNotAvailableError(leaderless([error.args[0]])) from None
        return found

    def _create(self) -> None:
        try:
            with contextlib.closing(self._clients.make(KafkaAdminClient)) as admin:
                existing = set(admin.list_topics())
                for topic, name in self.names.items():
                    if name not in existing:
                        with contextlib.suppress(errors.TopicAlreadyExistsError, errors.TopicAuthorizationFailedError):
                            admin.create_topics({name: self._settings(admin, topic)})
        except _CANNOT_CREATE as error:
            log.debug("not creating topics: %s", error)

    def _settings(self, admin: Any, topic: Topic) -> dict[str, Any]:
        replicas = self._section.replication_factor or min(3, len(admin.describe_cluster()["brokers"]))
        configs = {"retention.ms": str(30 * _DAY_MS)} if topic in _LONG_RETENTION_TOPICS else {}
        return {"num_partitions": self._section.partitions, "replication_factor": replicas, "configs": configs}

    def advice(self, topics: Sequence[Topic]) -> Iterator[str]:
        for topic in topics:
            count = sum(map(len, self.partitions(topic)))
            if topic in NOTICE_TOPICS and count == 1 and self._section.partitions > 1:
                yield f"the topic {self.names[topic]} has one partition, so only one worker gets its notices"
        for topic, settings in self._configs(topics).items():
            yield from (f"the topic {self.names[topic]} {risk}" for risk in risks(topic, settings))

    def _configs(self, topics: Sequence[Topic]) -> dict[Topic, dict[str, str]]:
        found = {}
        try:
            with contextlib.closing(self._clients.make(KafkaAdminClient)) as admin:
                for topic in topics:
                    name = self.names[topic]
                    described = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")
                    found[topic] = {
                        key: entry["value"] for key, entry in described.get("topic", {}).get(name, {}).items()
                    }
        except errors.KafkaError as error:
            log.info("cannot check the topics' retention and compaction: %s", error)
        return found

    def close(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            with contextlib.suppress(errors.KafkaError):
                reader.close(autocommit=False, timeout_ms=1000)


def risks(topic: Topic, settings: dict[str, str]) -> Iterator[str]:
    """What could lose our messages in a topic with these settings, each as the end of a sentence."""
    if "compact" in (settings.get("cleanup.policy") or ""):
        yield "is compacted, which drops messages because ours share keys; set cleanup.policy=delete"
    least_days = 7 if topic in _LONG_RETENTION_TOPICS else 1 / 24
    if 0 <= (retention_ms := int(settings.get("retention.ms") or -1)) < least_days * _DAY_MS:
        yield (
            f"has a retention of only {retention_ms / 3_600_000:.3g} hours, "
            "after which unread messages are lost; raise retention.ms"
        )
    limit = int(settings.get("max.message.bytes") or 0)
    if topic in (Topic.CORRECTED, Topic.FALLBACK) and 0 < limit < MAX_MESSAGE_BYTES:
        yield f"has max.message.bytes={limit}, so large batches will be split"


def leaderless(partitions: Sequence[TopicPartition]) -> str | None:
    names = ", ".join(f"{part.topic}-{part.partition}" for part in partitions)
    return f"no leader for partition {names}: is a broker down?" if partitions else None
