from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kustream
from kustream.sources.entry import Entry
from kustream.sources.selection import Selection
from testbed.granules import edited
from testbed.nasa import nasa_name

NEW_YEAR = datetime(2023, 1, 1, tzinfo=UTC)


def at_hours(hours):
    return [Entry(f"s3://b/{number}", NEW_YEAR + timedelta(hours=hour)) for number, hour in enumerate(hours)]


def test_a_sample_is_even_in_time_where_granules_are_not():
    entries = at_hours([*np.linspace(0, 100, 500), *range(101, 1001)])
    hours = [(entry.start - NEW_YEAR) / timedelta(hours=1) for entry in Selection(sample=10).pick(entries)]
    assert hours == pytest.approx(range(50, 1000, 100), abs=1)


@given(st.lists(st.integers(0, 50), min_size=1, max_size=30), st.integers(1, 40), st.randoms())
def test_a_sample_has_its_size_whatever_the_order_of_the_listing(hours, size, dice):
    entries = at_hours(hours)
    picked = set(Selection(sample=size).pick(entries))
    assert len(picked) == min(size, len(entries))
    assert set(Selection(sample=size).pick(dice.sample(entries, len(entries)))) == picked


def test_a_granule_that_crosses_midnight_belongs_to_both_days():
    entry = Entry.named(nasa_name("20221231", hour=23))
    days = [
        Selection.of(day, day).admits(entry) for day in ("2022-12-30", date(2022, 12, 31), "2023-01-01", "2023-01-02")
    ]
    assert days == [False, True, True, False]


@pytest.mark.parametrize(("version", "admitted"), [("V07", 1), (7, 1), ("07", 1), ("v7a", 1), ("V07B", 0), ("V09", 0)])
def test_the_version_is_the_products_not_the_algorithms(version, admitted):
    assert Selection.of(product_version=version).admits(Entry.named(nasa_name("20230101"))) == admitted


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"bbox": "1,2,3"}, "W,S,E,N"),
        ({"bbox": "-30,150,-24,155"}, "between -90 and 90"),
        ({"bbox": "nan,0,1,1"}, "no box"),
        ({"product_version": "latest"}, "like V07"),
        ({"sample": 0}, "above 0"),
        ({"start": "2023-02", "end": "2023-01"}, "is after"),
    ],
)
def test_a_wrong_filter_is_named(given, message):
    with pytest.raises(kustream.ConfigError, match=message):
        Selection.of(**given)


def test_files_are_filtered_by_their_content_where_the_name_says_nothing(granules, tmp_path):
    for name, source, longitude in (("east.h5", granules[0], 179.5), ("west.h5", granules[1], 20)):
        with edited(source, tmp_path / name) as swath:
            swath["Longitude"][...] = longitude
    assert kustream.list_granules(tmp_path, bbox="170,-90,-170,90") == [str(tmp_path / "east.h5")]
    assert kustream.list_granules(tmp_path, start="2020-01-12", product_version="V07") == [str(tmp_path / "west.h5")]
    assert kustream.list_granules(tmp_path, product_version="V06") == []
