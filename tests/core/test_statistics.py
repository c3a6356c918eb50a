import numpy as np
import pytest

from kustream.core import intervals, nearest
from kustream.core.attenuation import pia_of_zeta
from kustream.core.baselines import baselines
from kustream.core.places import Places, held_out
from kustream.core.scores import error_sums, summarise
from kustream.core.standards import RECORD


def test_scores_divide_by_the_estimate_and_skip_what_is_missing():
    estimate, reference = np.array([1.0, 2.0, 4.0, 1.0]), np.array([1.5, 2.1, 2.6, np.nan])
    score = summarise(error_sums(estimate, reference, estimate - 0.2, estimate + 0.6))
    assert (score["count"], score["bias_db"]) == (3, pytest.approx(0.8 / 3))
    assert score["rmse_db"] == pytest.approx((2.22 / 3) ** 0.5)
    assert list(score["re_below_percent"].values()) == pytest.approx([100 / 3, 100 / 3, 100 / 3, 200 / 3])
    assert score["coverage_percent"] == pytest.approx(200 / 3)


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


def test_each_fitted_baseline_recovers_its_own_law():
    standards, zeta, beta = np.zeros(50, RECORD), np.linspace(0.05, 1.1, 50), np.full(50, 0.78)
    for name, pia in (("refitted_hb", pia_of_zeta(0.66 * zeta, beta)), ("straight_line", 5 * zeta + 0.1)):
        standards["zeta"], standards["pia"] = zeta, pia
        assert baselines(zeta, beta, np.zeros(50, int), standards, None)[name] == pytest.approx(pia, rel=0.005)
