import numpy as np
import pytest

from benchmarks import disdrometers
from kustream.core.rain_rate import rain_rate, relation_at
from testbed.granules import measured


@pytest.mark.parametrize(
    ("rain_class", "bin_number", "epsilon", "height_m", "expected"),
    [
        (2, 175, 1, 0, 10 ** (-1.6085 + 4 * 10**-0.1752)),
        (2, 144, 1, 4000, 1.1745 * 10 ** (-2.3052 + 4 * 10**-0.1380)),
        (0, 175, 10**0.1, -50, 10 ** (-1.3754 + 0.09149 - 0.020411 + 4 * 10 ** (-0.1999 + 0.00989 + 0.003602))),
    ],
)
def test_the_tables_at_40_dbz(rain_class, bin_number, epsilon, height_m, expected):
    relation = relation_at(np.array([rain_class]), np.array([[100, 140, 144, 148, 175]]), np.array([bin_number]))
    assert rain_rate(np.array([40]), np.array([epsilon]), relation, np.array([height_m])) == pytest.approx(expected)


def test_measured_drop_sizes():
    sites = disdrometers.scores(measured("disdrometers.csv"))
    assert len(sites) == 3
    for scores in sites.values():
        total, absolute, in_range = scores.pop("kustream")
        assert abs(total) < 15 and in_range > 90 and all(absolute < 0.6 * other[1] for other in scores.values())
