import numpy as np
import pytest

from kustream.core.matching import intervals, nearest
from kustream.core.matching.holdout import Places, held_out
from kustream.core.standards import RECORD


def test_intervals_hold_nine_new_errors_in_ten_in_each_stratum():
    rng = np.random.default_rng(0)
    errors = np.zeros(8000, intervals.ERROR)
    errors["stratum"], errors["spread"] = rng.integers(0, 2, 8000), rng.uniform(0, 0.2, 8000)
    errors["log_error"] = rng.normal(0, 0.1 + 0.3 * errors["stratum"])
    known, new = errors[:4000], errors[4000:]
    low, high = intervals.interval(nearest.Estimate(np.ones(4000), new["spread"]), new["stratum"], known)
    inside = (np.log(low) <= new["log_error"]) & (new["log_error"] <= np.log(high))
    assert [inside[new["stratum"] == value].mean() for value in (0, 1)] == pytest.approx([0.9, 0.9], abs=0.025)


def test_a_library_too_small_to_calibrate_gives_a_wide_interval():
    low, high = intervals.interval(
        nearest.Estimate(np.array([3.0]), np.zeros(1)), np.zeros(1), np.zeros(5, intervals.ERROR)
    )
    assert (low[0], high[0]) == (1.5, 6)


def test_the_estimate_is_the_median_ratio_and_an_absurd_standard_is_bounded():
    pia = np.array([[1, 1.2, 9, np.nan, np.nan], [5, np.nan, np.nan, np.nan, np.nan]])
    zeta = np.array([[0.2] * 5, [1e-9] * 5])
    assert nearest.estimate(np.array([0.1, 0.01]), pia, zeta).pia == pytest.approx([0.6, 0.5])


def test_held_out_samples_exclude_exactly_the_neighbourhood():
    sample = np.zeros(80, RECORD)
    sample["source"], sample["scan"] = np.arange(80) // 40, np.arange(80) % 40
    places = Places(np.array([0, 0, 1, 2]), np.array([20, 500, 0, 20]))
    kept = {row: usable for rows, usable in held_out(places, sample) for row in rows}
    assert [len(kept[row]) for row in range(4)] == [63, 80, 71, 80]
    assert set(kept[0]["scan"][kept[0]["source"] == 0]) == {*range(12), *range(29, 40)}
