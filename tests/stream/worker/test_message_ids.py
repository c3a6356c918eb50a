"""Consumers drop a message whose id they have seen. So an id must repeat when the results do, and only then."""

import pytest

import kustream
from kustream.stream.bus.messages import Notice
from kustream.stream.worker.results import Results

NOTICE = Notice(id="job", uri="file:///inbox/g.h5", size=1, mtime_ns=2, arrived=3.0)


def ids(product, notice=NOTICE):
    results = Results(product, notice)
    return {*results.batches(), results.summary("g.kustream.nc", [], notice.id).id}


def test_the_same_job_done_again_repeats_its_ids_and_another_job_does_not(granule, library, product):
    assert ids(kustream.correct(granule, library)) == ids(product)
    assert ids(product, NOTICE.model_copy(update={"id": "other"})).isdisjoint(ids(product))


def test_another_library_gives_other_ids(granule, ocean, product, tmp_path):
    kustream.build_library(ocean[0], tmp_path)
    assert ids(kustream.correct(granule, tmp_path)).isdisjoint(ids(product))


@pytest.mark.parametrize(
    "setting", [{"tiers": "nearest"}, {"tolerance": 0.3}, {"constraint": "best"}, {"beam_filling": False}], ids=str
)
def test_other_settings_give_other_ids(granule, library, product, setting):
    assert ids(kustream.correct(granule, library, **setting)).isdisjoint(ids(product))
