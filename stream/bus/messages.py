"""The five kinds of message: msgpack maps that carry their schema version and type."""

import hashlib
import math
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self
from urllib.parse import unquote_to_bytes

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError, upgrade_advice
from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, Outgoing, Topic
from kustream.system.files import printable

SCHEMA_VERSION = 1
MAX_NOTICE_BYTES = 32_768

Identifier = Annotated[str, Field(pattern=r"^[A-Za-z0-9._:-]{1,200}$")]
UnixSeconds = Annotated[float, Field(ge=0, lt=1e11)]


def short_hash(*parts: object) -> str:
    """An identifier that depends on `parts` alone."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]


def content_of(job: str) -> str:
    """The hash in a live job's id. Content that is delivered again has a number after it, as in `<hash>.2`."""
    return job.partition(".")[0]


class Message(BaseModel):
    """Keys that this release does not know are ignored, so a later one may add some within a schema version."""

    model_config = ConfigDict(strict=True, frozen=True)
    TYPE: ClassVar[str]
    MAX_BYTES: ClassVar[int] = MAX_MESSAGE_BYTES

    id: Identifier
    """Equal in a repeat of the message."""

    def encode(self) -> bytes:
        packed: bytes = msgpack.packb({"schema": SCHEMA_VERSION, "type": self.TYPE, **self.model_dump()})
        return packed

    @classmethod
    def decode(cls, value: bytes) -> Self:
        """Raises `GranuleError` with the cause `bad_message`."""
        if len(value) > cls.MAX_BYTES:
            raise _bad(f"the message has {len(value)} bytes; the limit for a {cls.TYPE} is {cls.MAX_BYTES}")
        try:
            body = msgpack.unpackb(value)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise _bad("the message is malformed: not msgpack") from None
        if not isinstance(body, dict) or type(body.get("schema")) is not int or body["schema"] < 1:
            raise _bad("the message is malformed: not a map with a schema version")
        if body["schema"] > SCHEMA_VERSION:
            advice = upgrade_advice(SCHEMA_VERSION)
            raise _bad(f"the message has the newer schema version {body['schema']}; {advice}")
        if body.get("type") != cls.TYPE:
            raise _bad(f"the message is malformed: not a {cls.TYPE}")
        try:
            return cls.model_validate(body)
        except ValidationError as error:
            faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
            raise _bad(f"the {cls.TYPE} is malformed: {'; '.join(faults)}") from None


def _bad(message: str) -> GranuleError:
    return GranuleError("bad_message", printable(message))


class Notice(Message):
    """A granule to correct. Its `id` names the job."""

    TYPE = "notice"
    MAX_BYTES = MAX_NOTICE_BYTES

    uri: str = Field(pattern=r"^(file:///|(pps|earthdata|s3)://)")
    size: int = Field(ge=0)
    mtime_ns: int
    arrived: UnixSeconds
    replay_run: Identifier | None = None
    attempt: int = Field(default=0, ge=0, lt=2**31)
    """How often it has been sent again after a dead letter, by `retry` or by the watcher."""
    waiting_since: UnixSeconds | None = None
    """When a worker first could not read the file, if it then sent the notice to the back of the queue."""
    retry_at: UnixSeconds | None = None
    """When it is to be tried again."""

    @property
    def is_remote(self) -> bool:
        return not self.uri.startswith("file:")

    @property
    def path(self) -> Path:
        """For a remote granule, it serves only to name it."""
        return Path(os.fsdecode(unquote_to_bytes(self.uri.partition("://")[2])))

    @property
    def granule(self) -> str:
        return printable(self.path.name)

    def outgoing(self) -> Outgoing:
        return Outgoing(Topic.REPLAY if self.replay_run else Topic.GRANULES, self.encode())


class Result(Message):
    """What a batch and a summary both say about their job."""

    job: Identifier
    granule: str
    satellite: str
    library_id: str
    synthetic: bool
    replayed: bool
    replay_run: str | None


class Column(BaseModel):
    dtype: str = Field(pattern=r"^[<|][iuf][1248]$")
    shape: list[Annotated[int, Field(ge=0)]] = Field(min_length=1, max_length=2)
    data: bytes

    @classmethod
    def of(cls, values: Array) -> Self:
        return cls(dtype=values.dtype.str, shape=list(values.shape), data=values.tobytes())

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.dtype.endswith("f1") or math.prod(self.shape) * np.dtype(self.dtype).itemsize != len(self.data):
            raise ValueError("its data does not fit its dtype and shape")
        return self

    def array(self) -> Array:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class Batch(Result):
    """Some profiles of one granule, a column per product variable."""

    TYPE = "batch"

    count: int
    columns: dict[str, Column]

    @model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if not {"scan", "ray"} <= set(self.columns) or any(c.shape[0] != self.count for c in self.columns.values()):
            raise ValueError("it needs the columns scan and ray, and `count` rows in each column")
        return self


class Summary(Result):
    """Sent last: the granule's product is in place and all its batches are on the bus."""

    TYPE = "summary"

    notice: Identifier | None = None
    """The id of the notice that it answers. That is `job`, unless the file had changed since."""
    uri: str | None = None
    product: str
    profiles: int
    corrected: int
    fallback: int
    batches: list[str]
    scans: int
    bad_scans: int
    first_scan_time: int | None = None
    last_scan_time: int | None
    tiers: list[str]
    tolerance: float
    constraint: str = "matched"
    beam_filling: bool = False
    warnings: list[str]
    arrived: UnixSeconds
    finished: UnixSeconds


class DeadLetter(Message):
    TYPE = "dead_letter"

    granule: str | None
    uri: str | None
    cause: str
    error: str
    replayed: bool
    failed: UnixSeconds
    original: bytes
    """The message that failed, for `retry`; empty if it was too large to be a notice."""

    def fields(self) -> dict[str, Any]:
        return self.model_dump(exclude={"original"})


class Decision(Message):
    """An operator's decision, for the workers and for the registers of other machines."""

    TYPE = "decision"

    cancelled_run: Identifier | None = None
    dismissed_letters: list[Identifier] = Field(default_factory=list)

    def outgoing(self) -> Outgoing:
        return Outgoing(Topic.CONTROL, self.encode(), key="control")
