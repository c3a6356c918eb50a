import json
import os
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import kustream
from kustream.core.fields import FIELDS
from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.messages import Batch, Column, Notice
from kustream.stream.tail import json_rows, unique_profiles
from kustream.stream.worker.results import Results

NOTICE = Notice(id="job", uri="file:///inbox/g.h5", size=1, mtime_ns=2, arrived=3.0)


def batches_of(product):
    return list(Results(product, NOTICE).batches().values())


def records(*messages):
    return [Record(message.topic, 0, offset, message.value) for offset, message in enumerate(messages)]


@given(st.binary(min_size=1, max_size=200).filter(lambda name: not {*b"/\0"} & {*name} and name != b"."))
def test_any_file_name_survives_a_notice(name):
    path = Path("/inbox") / os.fsdecode(name)
    notice = Notice.decode(NOTICE.model_copy(update={"uri": path.as_uri()}).encode())
    assert notice.path == path and notice.granule.isprintable()


@given(arrays(st.sampled_from(sorted({field.dtype for field in FIELDS.values()})), array_shapes(max_dims=2)))
def test_any_column_survives_a_batch(values):
    result = {"job": "j", "granule": "g", "satellite": "s", "library_id": "l", "synthetic": True, "replayed": False}
    columns = dict.fromkeys(("scan", "ray"), Column.of(values))
    sent = Batch(id="b", count=len(values), columns=columns, replay_run=None, **result)
    np.testing.assert_array_equal(Batch.decode(sent.encode()).columns["scan"].array(), values, strict=True)


@given(st.binary(max_size=40))
def test_noise_is_a_bad_message(value):
    with pytest.raises(kustream.GranuleError, match="malformed"):
        Notice.decode(value)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"schema": 2}, "newer schema version 2"),
        ({"schema": "1"}, "not a map with a schema version"),
        ({"type": "batch"}, "not a notice"),
        ({"uri": "https://example.org/g.h5"}, "uri: "),
        ({"id": "../x"}, "id: "),
        ({"arrived": float("nan")}, "arrived: "),
        ({"padding": bytes(40_000)}, "the limit for a notice is 32768"),
    ],
)
def test_a_bad_notice_names_its_fault(change, expected):
    with pytest.raises(kustream.GranuleError, match=expected):
        Notice.decode(msgpack.packb(msgpack.unpackb(NOTICE.encode()) | change))


def test_a_key_added_by_a_later_release_is_ignored():
    assert Notice.decode(msgpack.packb(msgpack.unpackb(NOTICE.encode()) | {"new": 1})) == NOTICE


def test_the_reader_drops_repeats_even_if_they_were_batched_differently(granule, library, product):
    first, again = (batches_of(product) for _ in range(2))
    assert first == again and len(first) > 2
    redone = batches_of(kustream.correct(granule, library, tiers="envelope"))
    read = unique_profiles(records(first[0], first[0], *redone, *again))
    assert sorted(np.concatenate([columns["profile_key"] for _, columns in read])) == product["profile_key"].tolist()


def test_rows_are_strict_json_and_survive_a_foreign_message(product):
    batches = batches_of(product)
    row = next(json_rows(Topic.CORRECTED, [Record(Topic.CORRECTED, 0, 0, b"junk"), *records(*batches)]))
    assert json.loads(json.dumps(row, allow_nan=False)).keys() >= {"granule", *FIELDS}
    assert row["ze"][0] is None and row["time"].startswith("2020-01-11T00:00:") and row["time"].endswith("Z")
