from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kustream.core.estimate import Estimate
from kustream.core.surface_echo import SurfaceEcho, best_estimate
from testbed.rain import ocean_profiles


def best(pia, srt, scale_db=2.0, *, is_lower_bound=False):
    """With a library that knows the PIA to a factor of 2."""
    library = Estimate(*np.array([[pia], [pia / 2.2], [pia * 1.8]]))
    echo = SurfaceEcho(np.array([srt], np.float32), np.array([scale_db]), np.array([is_lower_bound]))
    return Estimate(*np.ravel(best_estimate(library, echo)))


@pytest.mark.parametrize("srt", [-10, 0, 10.3])
def test_light_rain_follows_the_library_even_if_a_reliable_srt_is_wrong_by_10_db(srt):
    assert best(0.3, srt, 1.0).pia == pytest.approx(0.3, abs=0.02)


def test_heavy_rain_leans_on_srt_and_narrows():
    result = best(12, 20, 1.0)
    assert 18 < result.pia < 20 and result.high - result.low < 12 * (1.8 - 1 / 2.2) * 0.8


def test_without_srt_it_is_the_librarys():
    assert best(5, np.nan) == (5, 5 / 2.2, 9)
    assert best(5, 9, 1e4) == pytest.approx((5, 5 / 2.2, 9), rel=0.02)


def test_a_lower_bound_can_raise_the_pia_but_not_lower_it():
    assert 12 <= best(12, 2, is_lower_bound=True).pia < 12.3 and best(12, 2).pia < 11
    assert best(12, 20, is_lower_bound=True).pia > best(12, 20).pia > 15


def test_it_is_calibrated_and_beats_both_when_their_errors_are_as_stated():
    rng = np.random.default_rng(0)
    truth = 8 * np.exp(rng.normal(-0.08, 0.4, 20_000))
    library = Estimate(*np.outer(8 * np.exp([0, -0.08 - 0.658, -0.08 + 0.658]), np.ones(len(truth))))
    srt = truth + 2.5 * rng.standard_t(4, len(truth))
    pia, low, high = best_estimate(library, SurfaceEcho(srt, np.full(len(srt), 2.5), np.zeros(len(srt), bool)))
    assert np.mean((low < truth) & (truth < high)) == pytest.approx(0.905, abs=0.015)
    assert np.std(pia - truth) < 0.75 * min(np.std(truth), np.std(srt - truth))


@given(st.floats(0, 100), st.floats(-900, 1e5), st.floats(0.5, 100), st.booleans())
def test_any_srt_gives_a_finite_ordered_answer(pia, srt, scale_db, is_lower_bound):
    result = best(pia, srt, scale_db, is_lower_bound=is_lower_bound)
    assert 0 <= result.low <= result.pia <= result.high < np.inf


def test_the_stated_deviation_is_widened_by_surface_and_a_missing_one_is_cautious():
    changes = {"pia_srt": [6, 6, 6, 0, 6], "reliability": [4, 4, np.nan, 0, 600], "surface": [1, 2, 1, 1, 1]}
    profiles = replace(ocean_profiles(5, 0)[0], **{name: np.array(values) for name, values in changes.items()})
    assert SurfaceEcho.of(profiles).scale_db == pytest.approx([3, 1.8, 6, 6, 1])
