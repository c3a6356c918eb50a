"""Our topics on a Kafka cluster: make them, check those that someone else made, and know which partitions are up."""

import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition, errors
from kafka.admin import ConfigResourceType
from kafka.protocol.admin import DescribeConfigsRequest
from kafka.protocol.metadata import MetadataRequest

from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, NOTICE_TOPICS, Topic
from kustream.stream.bus.kafka_clients import TIMEOUT_MS, Clients, ask
from kustream.stream.bus.kafka_errors import NO_SUCH_TOPIC, RIGHTS_PAGE, TOO_OLD, MayNotCreate, check, denial
from kustream.stream.config.config import KafkaSection

log = logging.getLogger("kustream.stream.kafka_bus")

_DAY_MS = 86_400_000
_LONG_RETENTION_TOPICS = (*NOTICE_TOPICS, Topic.FAILED, Topic.CONTROL)
"""Their messages may wait for a worker or an operator, so they need a long retention."""
_METADATA_MAX_AGE_SECONDS = 2.0
_UNCHECKED = "cannot check the topics' retention and compaction"


class Topics:
    """It requests metadata only for the topics that a caller names, so a command needs no ACL on the others."""

    def __init__(self, clients: Clients, section: KafkaSection, prefix: str, *, create: bool) -> None:
        self._clients, self._section, self._may_create = clients, section, create
        self.names = {topic: f"{prefix}.{topic}" for topic in Topic}
        self._reader: Any = None
        self._refreshed_at = 0.0
        self._known: dict[Topic, Any] = {}
        """The topics that have been seen to exist, each with its id if that is known."""

    @property
    def reader(self) -> Any:
        """A consumer that is in no group."""
        if self._reader is None:
            if self._may_create:
                self._create(list(Topic))  # One that cannot be created matters only to a caller that needs it.
            options = {} if self._may_create else {"allow_auto_create_topics": False}
            self._reader, self._refreshed_at = self._clients.make(KafkaConsumer, fetch_max_wait_ms=100, **options), 0.0
        return self._reader

    def partitions(self, topic: Topic) -> tuple[list[TopicPartition], list[TopicPartition]]:
        """The partitions that have a leader, and those that have none. A missing topic is created, or has neither."""
        if not self.exists(topic):
            if not self._may_create:
                return [], []
            if refusal := self._create([topic]).get(topic):
                raise refusal
        cluster, name, deadline = self.reader._cluster, self.names[topic], time.monotonic() + TIMEOUT_MS / 1000
        while not cluster.available_partitions_for_topic(name):
            if time.monotonic() > deadline:
                state = "has no partition with a leader" if self.exists(topic) else "does not exist"
                raise errors.LeaderNotAvailableError(f"the topic {name} {state}")
            self._refresh_metadata(name)
        with_leader = cluster.available_partitions_for_topic(name) or set()
        every = [TopicPartition(name, number) for number in sorted(cluster.partitions_for_topic(name) or ())]
        up = [part for part in every if part.partition in with_leader]
        self._notice_replacement(topic, cluster.topic_id(name))
        return up, [part for part in every if part not in up]

    def id_of(self, topic: Topic) -> Any:
        """As of the last call of `partitions`. None before Kafka 2.8."""
        return self._known.get(topic)

    def _notice_replacement(self, topic: Topic, topic_id: Any) -> None:
        """Another program's client can bring a deleted topic back before we do, with the broker's settings."""
        before, self._known[topic] = self._known.get(topic), topic_id
        if self._may_create and before and topic_id and before != topic_id:
            log.warning("the topic %s was deleted with its messages, and has been created again", self.names[topic])
            for advice in self.advice([topic]):
                log.warning("%s", advice)

    def exists(self, topic: Topic) -> bool:
        """False only on the broker's word that there is no such topic."""
        cluster, name = self.reader._cluster, self.names[topic]
        if not cluster.partitions_for_topic(name) or time.monotonic() - self._refreshed_at > _METADATA_MAX_AGE_SECONDS:
            self._refresh_metadata(name, at_once=True)
        if cluster.partitions_for_topic(name):
            return True
        # The client's own metadata leaves a topic out for any error.
        request = MetadataRequest(topics=[MetadataRequest.MetadataRequestTopic(name=name)])
        request.allow_auto_topic_creation = False
        try:
            check(ask(self.reader, request).topics[0], name)
        except NO_SUCH_TOPIC:
            cluster._topics = cluster._topics - {name}  # Or the client would ask for it ten times a second.
            return False
        except errors.LeaderNotAvailableError:
            pass
        return True

    def _refresh_metadata(self, name: str, *, at_once: bool = False) -> None:
        """kafka-python has no public call that refreshes one topic's metadata, or that tells a partition's leader."""
        reader, cluster = self.reader, self.reader._cluster
        if at_once or name not in cluster._topics:
            cluster._last_refresh_ms = 0  # Skip the client's backoff of 0.1 s, which is meant for retries.
        cluster.add_topic(name)
        with contextlib.suppress(errors.InvalidMetadataError, errors.TopicAuthorizationFailedError):  # See `exists`.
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

    def _create(self, topics: Sequence[Topic]) -> dict[Topic, errors.KafkaError]:
        """Create those that are missing. Returns an error for each that the broker refuses to create."""
        refusals = {}
        # A broker that is too old for the request may still create a topic when it is asked about it.
        with contextlib.suppress(*TOO_OLD), contextlib.closing(self._clients.make(KafkaAdminClient)) as admin:
            existing = set(admin.list_topics())
            for topic in topics:
                if self.names[topic] in existing:
                    self._known.setdefault(topic, None)
                elif refusal := self._create_one(admin, topic):
                    refusals[topic] = refusal
        return refusals

    def _create_one(self, admin: Any, topic: Topic) -> errors.KafkaError | None:
        name = self.names[topic]
        (answer,) = admin.create_topics({name: self._settings(admin, topic)}, raise_errors=False)["topics"]
        outcome, missing = errors.for_code(answer["error_code"]), f"the topic {name} does not exist, and"
        if issubclass(outcome, errors.AuthorizationError):
            remedy = f"have it created, or give the right Create on it; {RIGHTS_PAGE}"
            return MayNotCreate(f"{missing} may not be created by this user: {remedy}")
        if outcome not in (errors.NoError, errors.TopicAlreadyExistsError):
            return outcome(f"{missing} the broker refuses to create it: {answer.get('error_message') or ''}")
        if outcome is errors.NoError and topic in self._known:
            del self._known[topic]
            log.warning("the topic %s was deleted with its messages; created it again with our settings", name)
        return None

    def _settings(self, admin: Any, topic: Topic) -> dict[str, Any]:
        replicas = self._section.replication_factor or min(3, len(admin.describe_cluster()["brokers"]))
        configs = {"retention.ms": str(30 * _DAY_MS)} if topic in _LONG_RETENTION_TOPICS else {}
        return {"num_partitions": self._section.partitions, "replication_factor": replicas, "configs": configs}

    def advice(self, topics: Sequence[Topic]) -> Iterator[str]:
        for topic in topics:
            count = sum(map(len, self.partitions(topic)))
            if topic in NOTICE_TOPICS and count == 1 and self._section.partitions > 1:
                yield f"the topic {self.names[topic]} has one partition, so only one worker gets its notices"
        yield from self._advice_on_settings(topics)

    def _advice_on_settings(self, topics: Sequence[Topic]) -> Iterator[str]:
        by_name, denied = {self.names[topic]: topic for topic in topics}, set()
        resources = [(ConfigResourceType.TOPIC, name, None) for name in by_name]
        try:
            results = ask(self.reader, DescribeConfigsRequest(resources=resources, include_synonyms=False)).results
        except TOO_OLD as error:
            log.info("%s: %s", _UNCHECKED, error)
            return
        for result in results:
            name, settings = result.resource_name, {entry.name: entry.value for entry in result.configs or ()}
            try:
                check(result, name)
            except errors.AuthorizationError:
                denied.add(name)
            except errors.BrokerResponseError as error:
                yield f"{_UNCHECKED}: {error}"
            yield from (f"the topic {name} {risk}" for risk in risks(by_name[name], settings))
        if denied:
            yield f"{_UNCHECKED}: {denial(errors.TopicAuthorizationFailedError(denied), 'DescribeConfigs')}"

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
