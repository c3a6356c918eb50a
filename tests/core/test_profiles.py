import numpy as np
import pytest

from kustream.core.profiles import RainClass, bin_heights_m, classify, prepare_zm


def test_preparation_removes_gas_masks_fill_codes_and_carries_the_lowest_clean_bin_down():
    measured, gas = np.full((1, 176), 20, np.float32), np.full((1, 176), 0.04, np.float32)
    measured[0, [102, 103, 104]] = -28888, -29999, -159
    measured[0, 161:] = 70
    gas[0, 0] = -19999.8
    zm = prepare_zm(measured, gas, np.array([100]), np.array([160]), np.array([170]))[0]
    assert np.flatnonzero(~np.isnan(zm)).tolist() == [100, 101, *range(104, 171)]
    assert zm[[100, 104]] == pytest.approx([21, -157.96], abs=1e-4)
    assert zm[160:171] == pytest.approx([21.6] * 11, abs=1e-4)


def test_classes():
    kinds = np.array([20031000, 10031000, 10031000, 30021000, -1111, -9999])
    expected = [RainClass.CONVECTIVE, RainClass.STRATIFORM_NO_BB, RainClass.STRATIFORM_BB, *[RainClass.OTHER] * 3]
    assert classify(kinds, np.array([1, -1111, 1, 0, 0, 0])).tolist() == expected


def test_heights():
    assert bin_heights_m(np.array([40.0]), np.array([60.0]))[0, [175, 167]] == pytest.approx([20, 520])
