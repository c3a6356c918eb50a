"""What was tuned on simulated storms must do no harm on real data."""

import h5py
import numpy as np
import pytest

import kustream
from kustream.core.near_surface import Phase
from kustream.core.quality import Quality
from testbed.granules import measured, noisier, official, with_ground_raised

RATE = "rain_rate_near_surface"


@pytest.fixture(scope="module")
def whole(relabelled, brisbane_library):
    return kustream.correct(relabelled, brisbane_library)


def test_brisbane_agrees_with_the_official_product(relabelled, whole):
    rate, ze = (official(relabelled, whole, name) for name in ("precipRateNearSurface", "zFactorCorrectedNearSurface"))
    is_heavy = rate > 15
    assert is_heavy.sum() == 17 and 0.85 < whole[RATE].sum() / rate.sum() < 1.2
    assert 0.85 < whole[RATE][is_heavy].sum() / rate[is_heavy].sum() < 1.3
    assert abs(np.mean((whole["ze_near_surface"] - ze)[is_heavy])) < 0.8
    assert all(np.mean(whole["quality_flag"] & bit > 0) < 0.01 for bit in Quality)


def test_a_rain_class_that_the_library_lacks_is_not_read_as_far_heavier(relabelled, tmp_path):
    kustream.build_library(measured("storms/lubbock2016.ocean.HDF5"), tmp_path)
    product = kustream.correct(relabelled, tmp_path)
    assert np.mean(product["match_flag"] == 0) > 0.5
    assert 0.85 < product[RATE].sum() / official(relabelled, product, "precipRateNearSurface").sum() < 1.35


def test_brisbanes_real_land_keeps_its_small_pia(brisbane, brisbane_library):
    product = kustream.correct(brisbane, brisbane_library)
    assert np.sqrt(np.mean((product["pia_best"] - official(brisbane, product, "piaFinal")) ** 2)) < 0.05


@pytest.mark.parametrize("rise_db", [0.9, 2.5, 4.5])
def test_a_noisier_radars_noise_is_not_rain_and_its_light_rain_is_kept(
    relabelled, brisbane_library, whole, rise_db, tmp_path
):
    noisy = kustream.correct(noisier(relabelled, tmp_path / "g.h5", rise_db), brisbane_library)
    rate = official(relabelled, whole, "precipRateNearSurface")
    assert whole.attributes["echo_threshold_dbz"] == 15
    assert noisy.attributes["echo_threshold_dbz"] == pytest.approx(15 + rise_db, abs=0.4)
    assert np.count_nonzero(noisy[RATE][rate == 0]) <= 1.5 * np.count_nonzero(whole[RATE][rate == 0]) == 48
    assert np.mean(noisy[RATE][rate > 0] > 0) > 0.92 and (noisy[RATE][rate > 0.5] > 0).mean() > 0.99


@pytest.mark.parametrize("bins", [8, 16, 24, 28])
def test_over_high_ground_the_rate_at_the_ground_is_not_that_of_the_bright_band_or_the_snow(
    relabelled, brisbane_library, bins, tmp_path
):
    high = kustream.correct(with_ground_raised(relabelled, tmp_path / "g.h5", bins), brisbane_library)
    rate = official(relabelled, high, "precipRate")[np.arange(len(high)), np.minimum(high["bin_surface"], 173)].clip(0)
    assert 0.75 < np.nansum(high["rain_rate_surface"]) / rate.sum() < 1.3
    is_near = high["bin_near_surface"] >= 0
    np.testing.assert_array_equal(
        high["ze"][is_near, high["bin_near_surface"][is_near]], high["ze_near_surface"][is_near]
    )
    with h5py.File(relabelled) as file:
        code = file["NS/DSD/phase"][()][high["scan"], high["ray"], high["bin_near_surface"]]
    stated = np.select([code < 100, code < 200], [Phase.SNOW, Phase.MELTING], Phase.RAIN)
    assert np.mean((high["phase_near_surface"] == stated)[is_near]) > 0.9
    assert (high["phase_near_surface"][~is_near] == Phase.NO_ECHO).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best_db", "library_db"), [("heavy", 2.6, 3.255), ("moderate", 0.63, 0.611)])
def test_real_convective_profiles(name, best_db, library_db, tmp_path):
    kustream.build_library(measured(f"convective/{name}.ocean.HDF5"), tmp_path)
    product = kustream.correct(path := measured(f"convective/{name}.land.HDF5"), tmp_path, beam_filling=False)
    reference = official(path, product, "piaFinal")
    for variable, most in (("pia_best", best_db), ("pia_library", library_db)):
        assert np.sqrt(np.mean((product[variable] - reference) ** 2)) <= most
    assert 0.85 < np.mean((product["pia_best_low"] < reference) & (reference < product["pia_best_high"])) < 0.95
