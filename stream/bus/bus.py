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
    """Operators' decisions: cancelled replays and dismissed dead letters. All else works without this topic."""


NOTICE_TOPICS = (Topic.GRANULES, Topic.REPLAY)
"""In order of priority."""


class Denied(Outage):
    """The broker's ACLs do not allow this user the operation."""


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
    """Where it would resume: its committed offset, or the partition's start if that offset is out of range."""
    stored: Positions = field(default_factory=dict)
    """Its committed offset, or 0 if that is out of range."""
    lost: int = 0
    """Records that expired unread since the last call of `lag`; at least 1 if the topic was deleted and recreated."""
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

    def waiting(self, topic: Topic) -> list[Record]:
        """The uncommitted records that this member may be able to `claim`, without waiting for more.

        They are all held in memory, so this is not for a topic with a long backlog.
        """

    def claim(self, record: Record) -> bool:
        """Take a waiting record ahead of those before it. False if another member has it, or has committed it."""

    def commit(self, record: Record) -> bool:
        """Mark a record as handled, in any order.

        False means that it was not, as after a rebalance, and will be offered again.
        """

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
        """Set the committed offsets of a group that has no members."""

    def has_members(self, group: str) -> bool:
        """Whether any worker is in the group."""

    def missing(self, topics: Sequence[Topic]) -> list[str]:
        """The full names of those that do not exist, and so read as empty."""

    def problem(self, topics: Sequence[Topic]) -> str | None:
        """A message that names these topics' partitions that are down, if any. Needs no ACL on a group."""

    def advice(self, topics: Sequence[Topic]) -> list[str]:
        """Warnings about these topics' settings, such as a short retention."""

    def read_from(self, topic: Topic, positions: Positions) -> Iterator[Record]:
        """Read up to the present end, without joining a group. A position past the end reads from the start."""

    def read(self, topic: Topic, *, last: int | None = None, follow: bool = False) -> Iterator[Record]:
        """Read all records, or at least the `last` few, without joining a group. `follow` waits for more, for ever."""

    def close(self) -> None: ...


def gzip(value: bytes) -> bytes:
    """How both buses compress. The fastest level is nearly as good as any, since most of the gain is runs of NaN."""
    return igzip.compress(value, 1, mtime=0)


def gunzip(packed: bytes) -> bytes:
    """Undo `gzip`. Damaged bytes come back as they are, so that their reader reports a malformed message."""
    try:
        return bytes(deflate.gzip_decompress(packed))
    except (deflate.DeflateError, ValueError):
        return packed
