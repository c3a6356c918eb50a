import numpy as np
import pytest

from kustream.core.attenuation import pia_of_zeta
from kustream.core.standards import RECORD
from kustream.evaluation.baselines import baselines
from kustream.evaluation.error_statistics import error_sums, summarise


def test_scores_divide_by_the_estimate_and_skip_what_is_missing():
    estimate, reference = np.array([1.0, 2.0, 4.0, 1.0]), np.array([1.5, 2.1, 2.6, np.nan])
    score = summarise(error_sums(estimate, reference, estimate - 0.2, estimate + 0.6))
    assert (score["count"], score["bias_db"]) == (3, pytest.approx(0.8 / 3))
    assert score["rmse_db"] == pytest.approx((2.22 / 3) ** 0.5)
    assert list(score["re_below_percent"].values()) == pytest.approx([100 / 3, 100 / 3, 100 / 3, 200 / 3])
    assert score["coverage_percent"] == pytest.approx(200 / 3)


def test_each_fitted_baseline_recovers_its_own_law():
    standards, zeta, beta = np.zeros(50, RECORD), np.linspace(0.05, 1.1, 50), np.full(50, 0.78)
    for name, pia in (("refitted_hb", pia_of_zeta(0.66 * zeta, beta)), ("straight_line", 5 * zeta + 0.1)):
        standards["zeta"], standards["pia"] = zeta, pia
        assert baselines(zeta, beta, np.zeros(50, int), standards, None)[name] == pytest.approx(pia, rel=0.005)
