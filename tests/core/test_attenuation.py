from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kustream.core.attenuation import (
    Coefficients,
    PowerLaw,
    constrained_hb,
    plain_hb,
    profile_increments,
    zeta_increments,
)
from kustream.core.profiles import BIN_INDEX, RainClass
from testbed.needs import peer
from testbed.rain import RELEASE_1_0, ocean_profiles

ALPHA, BETA = 3e-4, np.array([0.78])
columns = arrays(np.float32, (1, 40), elements=st.floats(-30, 70, width=32) | st.just(np.nan))


def test_hb_recovers_uniform_rain():
    ze, step_km = 40.0, 0.001
    k = ALPHA * 10 ** (BETA[0] * ze / 10)
    centres = (np.arange(5000) + 0.5) * step_km
    pia = plain_hb(zeta_increments((ze - 2 * k * centres)[None], ALPHA, BETA, bin_km=step_km), BETA)
    np.testing.assert_allclose(pia[0], 2 * k * (centres + step_km / 2), rtol=1e-6)


def test_hb_agrees_with_wradlib():
    correct_attenuation_hb = peer("wradlib").atten.correct_attenuation_hb
    zm = np.random.default_rng(0).uniform(15, 38, (50, 40))
    beta = np.full(50, 0.78)
    theirs = correct_attenuation_hb(zm, coefficients={"a": ALPHA, "b": 0.78, "gate_length": 0.125})
    ours = plain_hb(zeta_increments(zm, ALPHA, beta), beta)
    # wradlib gives the attenuation in front of a gate, by forward Euler steps.
    assert ours[:, -1].mean() > 0.5
    np.testing.assert_allclose(ours[:, :-1], theirs[:, 1:], rtol=0.01)


def test_constrained_hb_given_the_true_pia_recovers_synthetic_truth():
    profiles, rain = ocean_profiles(500, seed=1, noise_db=0)
    laws = RELEASE_1_0
    # With no noise and the clutter's echo known, only the bins' finite length is left as an error.
    beta = laws.beta(profiles.rain_class)
    k = np.nan_to_num(laws.alpha(profiles.rain_class, profiles.nodes) * 10 ** (beta[:, None] * rain.true_ze / 10))
    k *= (rain.true_pia / k.sum(axis=1))[:, None]
    zm = np.where(profiles.clean_bin[:, None] < BIN_INDEX, rain.true_ze - np.cumsum(k, axis=1) + k / 2, profiles.zm)
    ze = zm + constrained_hb(
        zeta_increments(zm, laws.alpha(profiles.rain_class, profiles.nodes), beta), beta, rain.true_pia
    )
    assert rain.true_pia.max() > 10
    assert np.nanmax(np.abs(ze - k / 2 - rain.true_ze)) < 0.1


def test_constrained_hb_on_noisy_cluttered_profiles_removes_most_of_the_attenuation():
    profiles, rain = ocean_profiles(300, seed=2, rain_dbz=44, is_convective=True)
    beta = RELEASE_1_0.beta(profiles.rain_class)
    ze = profiles.zm + constrained_hb(profile_increments(profiles, RELEASE_1_0), beta, rain.true_pia)
    lowest = np.arange(300), profiles.clean_bin
    assert np.mean((profiles.zm - rain.true_ze)[lowest]) < -3
    assert abs(np.mean((ze - rain.true_ze)[lowest])) < 0.5


@given(columns, st.floats(0, 100))
def test_constrained_hb_rises_from_zero_and_ends_on_the_pia(zm, pia):
    increments = zeta_increments(zm, ALPHA, BETA)
    along = constrained_hb(increments, BETA, np.array([pia]))[0]
    assert (along >= 0).all() and (np.diff(along) >= -1e-5).all()
    assert along[-1] == pytest.approx(pia if increments.any() else 0, abs=1e-4)


@given(columns)
def test_plain_hb_is_finite_for_any_rain(zm):
    along = plain_hb(zeta_increments(zm, ALPHA, BETA), BETA)
    assert (along >= 0).all() and along.max() <= 10 / BETA[0] + 1e-4


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ([100, 140, 144, 148, 175], {100: 0.861, 120: 0.9725, 140: 1.084, 144: 4.142, 146: 3.482, 175: 2.851}),
        ([100, 140, 140, 140, 175], {139: 1.0784, 140: 2.822}),
        ([150, 140, 140, 140, 175], {154: 2.8336}),
        ([156, 176, 176, 176, 175], {156: 0.861, 166: 0.9725}),
    ],
    ids=["bright band", "no bright band", "shallow rain", "snow to the ground"],
)
def test_alpha_between_the_nodes(nodes, expected):
    alpha = RELEASE_1_0.alpha(np.array([RainClass.STRATIFORM_BB]), np.array([nodes]))[0]
    assert {number: alpha[number] * 1e4 for number in expected} == pytest.approx(expected, rel=1e-4)


def test_only_a_type_that_was_left_out_may_have_the_old_default():
    own = PowerLaw((1e-4,) * 5, 0.7)
    old_library = replace(RELEASE_1_0, convective=own)
    assert Coefficients(convective=own).accepts(old_library) and Coefficients().accepts(RELEASE_1_0)
    assert not Coefficients().accepts(old_library) and not Coefficients(convective=own).accepts(RELEASE_1_0)
    assert not Coefficients(stratiform=replace(Coefficients().stratiform)).accepts(RELEASE_1_0)
