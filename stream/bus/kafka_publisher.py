"""Send messages to Kafka, and learn of each whether the broker has taken it."""

import contextlib
import math
import random
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from kafka import KafkaProducer, TopicPartition, errors
from kafka.partitioner import murmur2

from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, Outgoing, TooLarge, Topic
from kustream.stream.bus.kafka_clients import Clients
from kustream.stream.bus.kafka_errors import TOO_LARGE
from kustream.stream.bus.kafka_topics import Topics, leaderless

_PENDING_BYTES = 3 * MAX_MESSAGE_BYTES
"""kafka-python does not bound its send buffer, and spins on a core while more than five requests wait for a broker."""


class _Pending(NamedTuple):
    message: Outgoing
    part: TopicPartition
    future: Any


class Publisher:
    """After one refusal, an idempotent producer fails all other messages with the same error, whatever their size.

    So a refusal is believed only of a message that was sent alone, and a new producer sends the next.
    """

    def __init__(self, clients: Clients, topics: Topics) -> None:
        self._clients, self._topics = clients, topics
        self._producer: Any = None
        self._has_met_limit = False
        self._round_robin = dict.fromkeys(Topic, random.randrange(1 << 16))

    def publish(self, messages: Sequence[Outgoing]) -> None:
        doubtful, unsent = ([], list(messages)) if self._has_met_limit else self._send_together(messages)
        rejected = [message for message in doubtful if not self._send_alone(message)]
        for message in unsent:
            # Each refusal costs a new producer, so what is larger than a refused message is not even tried.
            limit = min((len(other.value) for other in rejected if other.topic == message.topic), default=math.inf)
            if len(message.value) >= limit or not self._send_alone(message):
                rejected.append(message)
        if rejected:
            smallest = min(rejected, key=lambda message: len(message.value))
            what = f"Kafka refuses a message of {len(smallest.value):,} bytes for {self._topics.names[smallest.topic]}"
            raise TooLarge(f"{what}: raise the topic's max.message.bytes, or `kafka.client.max_request_size`", rejected)

    def _send_together(self, messages: Sequence[Outgoing]) -> tuple[list[Outgoing], list[Outgoing]]:
        """It stops at a refusal, and then returns the messages whose fate is in doubt and those not yet sent."""
        unsent, pending, pending_bytes = deque(messages), deque[_Pending](), 0
        try:
            while unsent or pending:
                if unsent and pending_bytes <= _PENDING_BYTES:
                    pending.append(self._send(unsent[0]))
                    pending_bytes += len(unsent.popleft().value)
                else:
                    self._wait_for(pending[0])
                    pending_bytes -= len(pending.popleft().message.value)
        except TOO_LARGE:
            self._has_met_limit = True
            self.close()
        return [one.message for one in pending if not one.future.succeeded()], list(unsent)

    def _send_alone(self, message: Outgoing) -> bool:
        """False if it is too large."""
        try:
            self._wait_for(self._send(message))
        except TOO_LARGE:
            self.close()
            return False
        return True

    def _send(self, message: Outgoing) -> _Pending:
        """Send to the key's partition, or round robin. A partition with no leader gives way to one that has."""
        up, down = self._topics.partitions(message.topic)
        key = message.key.encode() if message.key else None
        self._round_robin[message.topic] += 1
        choice = murmur2(key) & 0x7FFFFFFF if key else self._round_robin[message.topic]
        part = TopicPartition(up[0].topic, choice % (len(up) + len(down)))
        part = part if key and part in up else up[choice % len(up)]
        if self._producer is not None and part.partition not in self._producer.partitions_for(part.topic):
            # The partition was just added, and the producer's metadata does not have it yet.
            part = TopicPartition(part.topic, min(known.partition for known in up))
        self._producer = self._producer or self._clients.make(KafkaProducer)
        return _Pending(message, part, self._producer.send(part.topic, message.value, key, partition=part.partition))

    def _wait_for(self, pending: _Pending) -> None:
        """Wait for the broker's answer. flush() would return normally even if records had expired."""
        deadline, future = time.monotonic() + self._clients.delivery_seconds + 15, pending.future
        while True:
            try:
                future.get(timeout=1)
            except errors.KafkaTimeoutError:
                if future.is_done and future.succeeded():
                    return
                if future.is_done or time.monotonic() > deadline:
                    raise
                if pending.part not in self._topics.partitions(pending.message.topic)[0]:
                    raise errors.LeaderNotAvailableError(leaderless([pending.part])) from None
            else:
                return

    def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            with contextlib.suppress(errors.KafkaError):
                producer.close(timeout=1)
