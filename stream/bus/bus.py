"""What the services need from a message bus. Kafka and the embedded SQLite bus both provide it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Protocol, TypeAlias

import deflate
from isal import igzip

from kustream.core.errors import KustreamError, Outage

MAX_MESSAGE_BYTES = 900_000
"""Under Kafka's default limit of 1 MB."""


class Topic(StrEnum):
    """The part of a topic's name after the configured prefix."""

    GRANULES = "granules"
    REPLAY = "replay"
    """Replayed notices queue apart, so that a live granule never waits behind them."""
    CORRECTED = "corrected"
    FALLBACK = "fallback"
    DONE = "done"
    FAILED = "failed"
    CONTROL = "control"
    """What operators have decided. Everything else works on a cluster that does not have it."""


NOTICE_TOPICS = (Topic.GRANULES, Topic.REPLAY)
"""In order of priority."""


class Denied(Outage):
    """The bus does not give this user the right to do that."""


class TooLarge(KustreamError):
    """The bus will never take the `rejected` messages. It has acknowledged the others."""

    def __init__(self, message: str, rejected: list["Outgoing"]) -> None:
        super().__init__(message)
        self.rejected = rejected


Positions: TypeAlias = dict[int, int]
"""For each partition, the offset of the next record to read."""


@dataclass
class Lag:
    """How far a group is behind on one topic."""

    count: int = 0
    """Records that it has not committed."""
    committed: Positions = field(default_factory=dict)
    """Where it would go on reading."""
    stored: Positions = field(default_factory=dict)
    """What it has really committed, where that lies inside the log."""
    lost: int = 0
    """Records that left the topic unread since this was last asked; at least 1 if the topic was made anew."""
    problem: str | None = None
    """Why some partitions could not be counted."""


@dataclass(frozen=True)
class Outgoing:
    topic: Topic
    value: bytes
    key: str | None = None
    """Messages with one key keep their order while their partition is up. Those without are spread evenly."""

    def __post_init__(self) -> None:
        if len(self.value) > MAX_MESSAGE_BYTES:
            raise ValueError(f"a message of {len(self.value)} bytes is past the limit of {MAX_MESSAGE_BYTES}")


@dataclass(frozen=True)
class Record:
    topic: Topic
    partition: int
    offset: int
    value: bytes


class Subscription(Protocol):
    """One member of a consumer group. Every method may raise `Outage`."""

    def poll(self, timeout: float, topics: Sequence[Topic]) -> Record | None:
        """An uncommitted record from the first of `topics` that has one. Until committed, it is offered again."""

    def commit(self, record: Record) -> bool:
        """Mark a record as handled. False means that the group has given it to a member again."""

    def keep_alive(self) -> None:
        """Stay in the group during long work. Cheap enough to call often."""

    def close(self) -> None: ...


class Bus(Protocol):
    """Connects on first use. Every method may raise `Outage`, and may be tried again. For one thread."""

    def publish(self, messages: Sequence[Outgoing]) -> None:
        """Return only once the bus has acknowledged every message."""

    def subscribe(self, topics: Sequence[Topic], group: str) -> Subscription:
        """Join a group, which starts at the oldest record."""

    def backlog(self, topic: Topic, group: str) -> int:
        """Records that the group has not committed."""

    def lag(self, topic: Topic, group: str) -> Lag:
        """Like `backlog` with more detail, but an answer even if some partitions are down."""

    def commit(self, topic: Topic, group: str, positions: Positions) -> None:
        """Move a group that has no members."""

    def has_members(self, group: str) -> bool | None:
        """Whether any worker is in the group; None if the bus cannot tell."""

    def problem(self, topics: Sequence[Topic]) -> str | None:
        """Which of their partitions are down. Needs no right on any group."""

    def advice(self, topics: Sequence[Topic]) -> list[str]:
        """What is risky about the way that these topics are set up."""

    def read_from(self, topic: Topic, positions: Positions) -> Iterator[Record]:
        """Records outside any group, up to the present end. A position past the end starts its partition anew."""

    def read(self, topic: Topic, *, last: int | None = None, follow: bool = False) -> Iterator[Record]:
        """Records outside any group: all, or at least the `last` few; up to the present end, or for ever."""

    def close(self) -> None: ...


def gzip(value: bytes) -> bytes:
    """How both buses compress. A quick level gains nearly all, since what shrinks is the runs of NaN."""
    return igzip.compress(value, 1, mtime=0)


def gunzip(packed: bytes) -> bytes:
    """What `gzip` was given. Damaged bytes come back as they are, so that their reader reports a malformed message."""
    try:
        return bytes(deflate.gzip_decompress(packed))
    except (deflate.DeflateError, ValueError):
        return packed
