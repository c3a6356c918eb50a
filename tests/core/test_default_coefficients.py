"""The default k–Ze relations, against evidence from outside the source."""

import numpy as np
import pytest

import kustream
from kustream.core.profiles import RainClass
from testbed.granules import measured
from testbed.needs import REPOSITORY

NODES = np.array([[100, 140, 144, 148, 175]])


@pytest.mark.parametrize("rain_class", RainClass, ids=lambda rain_class: rain_class.name)
def test_they_give_the_attenuation_of_measured_drop_sizes_within_15_percent(rain_class):
    minutes = np.genfromtxt(measured("disdrometers.csv"), delimiter=",", names=True, dtype=None, encoding="utf-8")
    laws, classes, ze = kustream.Coefficients(), np.array([rain_class]), minutes["ze_dbz"]
    k = laws.alpha(classes, NODES)[0, -1] * 10 ** (laws.beta(classes) * ze / 10)
    for low, high in ((20, 30), (30, 40), (40, 60)):
        rows = (ze >= low) & (ze < high)
        assert rows.sum() > 500 and np.median(minutes["k_db_per_km"][rows] / k[rows]) == pytest.approx(1, abs=0.15)


def test_they_are_those_that_release_1_1_stored_in_its_libraries():
    stored = kustream.open_library(REPOSITORY / "tests" / "stored" / "v2" / "library").info()["coefficients"]
    assert kustream.Coefficients.from_dict(stored) == kustream.Coefficients() and len(stored) == 3


def test_each_rain_class_gets_the_relation_of_its_type():
    laws = kustream.Coefficients(*(kustream.PowerLaw(np.arange(1, 6) * scale, scale) for scale in (0.6, 0.7, 0.8)))
    expected = {"STRATIFORM_NO_BB": 0.6, "STRATIFORM_BB": 0.6, "CONVECTIVE": 0.7, "OTHER": 0.8}
    for name, scale in expected.items():
        classes = np.array([RainClass[name]])
        assert laws.beta(classes) == scale
        assert laws.alpha(classes, NODES)[0, NODES[0]] == pytest.approx(np.arange(1, 6) * scale)
