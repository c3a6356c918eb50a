"""Continuing a column through the clutter zone, on a made-up bright band whose shape is known."""

from dataclasses import replace

import numpy as np
import pytest

from kustream.core.clutter import ABOVE, WINDOW, continue_columns, learn_continuation
from kustream.core.profiles import BIN_INDEX, RainClass
from testbed.rain import ocean_profiles

PEAK, SURFACE = 150, 170
STEP_DB = 2.0


def bright_band(bins_below_peak):
    """In dBZ: snow at 20, a peak of 36, and rain at 28."""
    return np.interp(bins_below_peak, [-6, 0, 4], [20, 36, 28])


def continued(clean_bin, top_bin=110, level_db=3):
    """The rows that are continued, their Zm, and the error, for one column that is `level_db` above the mean."""
    levels = np.random.default_rng(0).normal(0, 5, (2000, 1))
    windows = bright_band(np.arange(WINDOW) - ABOVE) + levels
    learned = learn_continuation(windows, np.resize([STEP_DB, -STEP_DB], len(windows)))
    zm = bright_band(np.minimum(BIN_INDEX, clean_bin) - PEAK) + level_db
    profile = replace(
        ocean_profiles(1, 0)[0],
        rain_class=np.array([RainClass.STRATIFORM_BB]),
        top_bin=np.array([top_bin]),
        clean_bin=np.array([clean_bin]),
        surface_bin=np.array([SURFACE]),
        nodes=np.array([[top_bin, PEAK - 3, PEAK, PEAK + 3, SURFACE]]),
        zm=np.where((top_bin <= BIN_INDEX) & (BIN_INDEX <= SURFACE), zm, np.nan)[None].astype(np.float32),
    )
    return continue_columns(profile, np.array([learned] * len(RainClass)))[:3]


@pytest.mark.parametrize("clean_bin", [PEAK - 8, PEAK - 2, PEAK])
def test_a_hidden_bright_band_comes_back_bin_for_bin(clean_bin):
    _, (zm,), _ = continued(clean_bin)
    assert zm[110 : SURFACE + 1] == pytest.approx(bright_band(BIN_INDEX - PEAK)[110 : SURFACE + 1] + 3, abs=0.05)


def test_shallow_rain_just_below_the_melting_level_is_not_given_a_bright_band():
    assert len(continued(PEAK + 5)[0]) == 1
    assert len(continued(PEAK + 5, top_bin=PEAK + 1)[0]) == 0


def test_in_plain_rain_the_error_is_that_of_a_random_walks_mean():
    depth = 10
    rows, _, (error_db,) = continued(SURFACE - depth)
    # The library's columns change by STEP_DB over 8 bins. Each bin is walked in 20 steps.
    walks = np.random.default_rng(0).normal(0, STEP_DB / np.sqrt(8 * 20), (5000, depth * 20)).cumsum(axis=1)
    assert len(rows) == 0 and error_db == pytest.approx(walks.mean(axis=1).std(), rel=0.04)
