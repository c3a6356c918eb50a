import numpy as np
import pytest

from kustream.core.matching.duplicates import OBSERVATION_KEY, is_duplicate, is_first_observation

PAIRS = pytest.mark.parametrize(
    ("first", "second", "is_same"),
    [
        ((0, 179.999), (0, -179.999), True),
        ((0, 179.98), (0, -179.98), False),
        ((65, 10), (65, 10.03), True),
        ((0, 10), (0, 10.03), False),
    ],
    ids=["0.2 km across the date line", "4.4 km across it", "1.4 km at 65 north", "3.3 km at the equator"],
)


@PAIRS
def test_standards_of_one_scan_are_the_same_only_within_a_footprint(first, second, is_same):
    new, known = (np.array([(0, position, 0)], OBSERVATION_KEY) for position in (first, second))
    assert is_duplicate(new, known).tolist() == [is_same]


@PAIRS
def test_so_are_the_profiles_of_two_products(first, second, is_same):
    latitude, longitude = np.array([first, second]).T
    assert is_first_observation(np.zeros(2, int), latitude, longitude, np.arange(2)).tolist() == [True, not is_same]
