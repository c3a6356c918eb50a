"""The rain rate allows for thinner air."""

import numpy as np
import pytest

import kustream
from testbed.granules import edited


def test_the_same_echo_3_km_higher_rains_harder_because_drops_fall_faster(granule, library, product, tmp_path):
    with edited(granule, tmp_path / "high.h5") as swath:
        swath["PRE/ellipsoidBinOffset"][...] = swath["PRE/ellipsoidBinOffset"][()] + 3000
    high, rows = kustream.correct(tmp_path / "high.h5", library), product["rain_rate_near_surface"] > 1
    rise_m = (high["height_near_surface"] - product["height_near_surface"])[rows]
    # Fall speed goes as the air's density to the power -0.4, and the density falls by a factor of e in about 10 km.
    expected = np.exp(0.4 * rise_m / 10_000)
    ratio = high["rain_rate_near_surface"][rows] / product["rain_rate_near_surface"][rows]
    assert rows.sum() > 100 and rise_m.min() > 2500 and ratio == pytest.approx(expected, rel=0.03)
