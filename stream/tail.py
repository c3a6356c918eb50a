"""Read the output topics with repeats dropped. Delivery is at least once, so a crash can repeat messages."""

import logging
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.core.profiles import RAY_SLOTS
from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.messages import Batch, DeadLetter, Message, Summary

log = logging.getLogger("kustream.stream.reader")

Kind = TypeVar("Kind", bound=Message)

_REMEMBERED_MESSAGES = 200_000
_REMEMBERED_JOBS = 2000


def _remember(memory: OrderedDict[str, Any], key: str, value: Any, limit: int) -> None:
    memory[key] = value
    memory.move_to_end(key)
    if len(memory) > limit:
        memory.popitem(last=False)


def unique_messages(records: Iterable[Record], kind: type[Kind]) -> Iterator[Kind]:
    """Each message once. One that cannot be decoded is logged and skipped."""
    seen: OrderedDict[str, None] = OrderedDict()
    for record in records:
        try:
            message = kind.decode(record.value)
        except GranuleError as error:
            log.warning("skipping offset %d of partition %d: %s", record.offset, record.partition, error)
            continue
        key = message.job if isinstance(message, Summary) else message.id
        if key not in seen:
            yield message
        _remember(seen, key, None, _REMEMBERED_MESSAGES)


def unique_profiles(records: Iterable[Record]) -> Iterator[tuple[Batch, dict[str, Array]]]:
    """Each batch with the columns of its profiles that are new.

    A job redone after the library changed is batched differently, so profiles are also tracked singly.
    """
    jobs: OrderedDict[str, Array] = OrderedDict()
    for batch in unique_messages(records, Batch):
        columns = {name: column.array() for name, column in batch.columns.items()}
        ray_ids = columns["scan"].astype(np.int32) * RAY_SLOTS + columns["ray"]
        seen = jobs.get(batch.job, ray_ids[:0])
        is_new = ~np.isin(ray_ids, seen)
        _remember(jobs, batch.job, np.concatenate([seen, ray_ids[is_new]]), _REMEMBERED_JOBS)
        yield batch, {name: values[is_new] for name, values in columns.items()}


def json_rows(topic: Topic, records: Iterable[Record]) -> Iterator[dict[str, Any]]:
    """What `tail` prints: a row per profile on the result topics, and per message on the others."""
    if topic == Topic.DONE:
        yield from (summary.model_dump() for summary in unique_messages(records, Summary))
    elif topic == Topic.FAILED:
        yield from (dead_letter.fields() for dead_letter in unique_messages(records, DeadLetter))
    else:
        for batch, columns in unique_profiles(records):
            common = batch.model_dump(exclude={"id", "count", "columns"})
            lists = [_json_values(name, values) for name, values in columns.items()]
            yield from (common | dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True))


def _json_values(name: str, values: Array) -> Any:
    if name == "time":
        return np.datetime_as_string(values.astype("datetime64[ms]"), timezone="UTC").tolist()
    if values.dtype.kind == "f":
        return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()  # JSON has no NaN.
    return values.tolist()
