"""The numbers, mostly on the real Brisbane granule."""

import numpy as np
import pytest

import kustream
from kustream.core.attenuation import PUBLISHED, profile_increments
from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.profiles import Surface
from kustream.granules import granule as reader
from kustream.granules.opening import open_granule
from testbed.granules import assert_same_variables, edited, ocean_as_land, sample


def test_brisbane_has_656_standards_and_443_land_profiles(brisbane, brisbane_library):
    assert len(kustream.open_library(brisbane_library)) == 656
    paper = kustream.correct(brisbane, brisbane_library, tiers="envelope")
    assert np.bincount(paper["surface"]).tolist() == [0, 344, 99]
    assert not paper["match_flag"].any() and paper["fallback_reason"].all()
    np.testing.assert_array_equal(paper["pia"], paper["pia_hb"])
    assert str(paper["time"].astype("datetime64[ms]")[0]).startswith("2014-12-06T09:50")


@pytest.mark.parametrize("tolerance", [0.1, 0.4])
def test_each_standard_matches_itself(relabelled, brisbane_library, tolerance):
    product = kustream.correct(relabelled, brisbane_library, tolerance=tolerance)
    own = product["standard_key"] == product["profile_key"]
    assert own.sum() == 656 and set(product["match_flag"][own]) == {MatchFlag.ENVELOPE}
    np.testing.assert_array_equal(product["standard_scan"][own], product["scan"][own])
    low, high = product["pia_low"][own], product["pia_high"][own]
    np.testing.assert_allclose((high - low) / (high + low), tolerance, rtol=1e-5)
    np.testing.assert_allclose(product["pia"][own], (low + high) / 2, rtol=1e-6)


@pytest.mark.parametrize("tiers", ["envelope", "envelope,nearest"])
def test_every_profile_is_finite_ends_on_its_pia_and_is_never_lowered(relabelled, brisbane_library, tiers):
    product = kustream.correct(relabelled, brisbane_library, tiers=tiers)
    assert len(product) == 1951 and np.isfinite(product["pia"]).all()
    assert not any(np.isinf(values).any() for values in product.variables.values())
    gain = product["ze"] - product["zm"]
    np.testing.assert_array_equal(np.isnan(gain), np.isnan(product["zm"]))
    assert np.nanmin(gain) >= 0
    matched = product["match_flag"] > 0
    followed = np.where(matched, product["pia_best"], product["pia_hb"]) + product["pia_beam_filling"]
    is_seen = ~np.isnan(gain[np.arange(len(gain)), product["bin_surface"]])
    np.testing.assert_allclose(gain[is_seen, product["bin_surface"][is_seen]], followed[is_seen], atol=1e-4)
    assert is_seen.mean() > 0.9 and not product["pia_beam_filling"][~matched].any()
    assert ((product["pia_low"] <= product["pia"]) & (product["pia"] <= product["pia_high"]))[matched].all()


@pytest.mark.filterwarnings("ignore:product version")
def test_rays_on_which_plain_hb_diverges_fall_back_finite_and_say_so(relabelled, library):
    with open_granule(relabelled) as granule:
        (profiles,) = granule.profiles(granule.raining(tuple(Surface)))
    zeta = profile_increments(profiles, kustream.Coefficients()).sum(axis=1)
    product = kustream.correct(relabelled, library, tiers="envelope")
    assert (zeta >= 1).sum() == 1
    np.testing.assert_array_equal(product["hb_limited"], zeta > 0.9)
    assert product["pia"][zeta > 0.9] == pytest.approx(10 / PUBLISHED.beta(profiles.rain_class)[zeta > 0.9])


@pytest.mark.parametrize("how", ["blanked", "deleted", "misshapen"])
@pytest.mark.parametrize("group", ["SLV", "SRT"])
def test_nothing_uses_the_official_answer_and_only_the_best_estimate_uses_srt(
    relabelled, brisbane_library, group, how, tmp_path
):
    with edited(relabelled, tmp_path / "blind.h5") as swath:
        for dataset in swath[group].values() if how == "blanked" else ():
            dataset[...] = np.zeros(dataset.shape, dataset.dtype)
        if how != "blanked":
            del swath[group]
        if how == "misshapen":
            swath["SLV/piaFinal" if group == "SLV" else "SRT/unused"] = np.zeros(3)
    paths = (tmp_path / "blind.h5", relabelled)
    blind, sighted = (kustream.correct(path, brisbane_library) for path in paths)
    if group == "SLV":
        assert_same_variables(blind, sighted)
        return
    for name in ("pia", "pia_low", "pia_high", "pia_library", "match_flag"):
        np.testing.assert_array_equal(blind[name], sighted[name])
    assert np.abs(blind["pia_best"] - sighted["pia_best"]).max() > 1
    blind, sighted = (kustream.correct(path, brisbane_library, constraint="matched") for path in paths)
    assert_same_variables(
        blind, sighted, ignore=[name for name in blind if name.startswith(("pia_srt", "pia_best", "quality"))]
    )


def test_the_constraint_chooses_what_ze_and_the_rain_follow(relabelled, brisbane_library):
    auto, matched, best = (
        kustream.correct(relabelled, brisbane_library, tiers="nearest", constraint=name)
        for name in ("auto", "matched", "best")
    )
    assert auto == kustream.correct(relabelled, brisbane_library, tiers="nearest")
    is_fallback = auto["match_flag"] == MatchFlag.FALLBACK
    assert 100 < is_fallback.sum() < 500 and best["pia_beam_filling"][is_fallback].any()
    for name in ("ze", "rain_rate_near_surface", "pia_beam_filling"):
        np.testing.assert_array_equal(auto[name][is_fallback], matched[name][is_fallback])
        np.testing.assert_array_equal(auto[name][~is_fallback], best[name][~is_fallback])
    np.testing.assert_allclose(np.nanmax(matched["ze"] - matched["zm"], axis=1), matched["pia"], atol=1e-4)
    assert not matched["pia_beam_filling"].any()
    np.testing.assert_array_equal(matched["pia_best"], best["pia_best"])
    rises = best["pia_best"] > best["pia"] + 1
    assert rises.any() and (best["rain_rate_near_surface"] > matched["rain_rate_near_surface"])[rises].all()
    with pytest.raises(kustream.ConfigError, match="constraint must be auto, matched or best"):
        kustream.correct(relabelled, brisbane_library, constraint="srt")


@pytest.mark.parametrize("tiers", ["envelope", "nearest"])
def test_every_profile_has_a_best_estimate_and_a_rain_rate_inside_their_intervals(relabelled, brisbane_library, tiers):
    product = kustream.correct(relabelled, brisbane_library, tiers=tiers)
    assert set(product["rain_class"]) == {0, 1, 2, 3} and (product["pia_best"] > 0).all()
    for name in ("pia_best", "pia_library", "rain_rate_near_surface"):
        assert ((product[f"{name}_low"] <= product[name]) & (product[name] <= product[f"{name}_high"])).all()


def test_ze_stays_level_through_the_clutter_in_rain(relabelled, brisbane_library):
    product = kustream.correct(relabelled, brisbane_library)
    rows = np.flatnonzero(product["pia"] > 4)
    lowest, surface = (product["ze"][rows, product[name][rows]] for name in ("bin_clutter_free_bottom", "bin_surface"))
    assert len(rows) > 30 and surface == pytest.approx(lowest, abs=1e-4)


def test_over_high_ground_the_bright_band_is_not_carried_down_and_the_interval_widens(
    relabelled, brisbane_library, tmp_path
):
    def hidden_from(name, above_the_peak):
        with edited(relabelled, tmp_path / name) as swath:
            peak = swath["CSF/binBBPeak"][()]
            swath["PRE/binClutterFreeBottom"][...] = np.where(peak > 0, peak - above_the_peak, 160)
        return kustream.correct(tmp_path / name, brisbane_library, tiers="nearest")

    whole = kustream.correct(relabelled, brisbane_library, tiers="nearest")
    rows = np.flatnonzero((whole["rain_class"] == 2) & (whole["ze_near_surface"] > 25))
    widths = [np.median((whole["pia_library_high"] / whole["pia_library_low"])[rows])]
    for cut in (hidden_from("peak.h5", 0), hidden_from("snow.h5", 6)):
        assert (
            abs(np.nanmean(cut["ze"][rows, 160] - whole["ze"][rows, 158]))
            < 1.5
            < abs(np.nanmean(cut["zm"][rows, cut["bin_clutter_free_bottom"][rows]] - whole["zm"][rows, 158]))
        )
        widths.append(np.nanmedian((cut["pia_library_high"] / cut["pia_library_low"])[rows]))
    assert len(rows) > 100 and widths[0] < widths[1] < widths[2]


def test_the_near_surface_value_skips_noise_and_is_absent_under_an_echo_aloft(granule, library, product, tmp_path):
    rows = np.flatnonzero((product["ze_near_surface"] > 25) & (product["pia"] < 1))[:3]
    bottom = product["bin_clutter_free_bottom"][rows]
    with edited(granule, tmp_path / "g.h5") as swath:
        for row, lowest, noise in zip(rows, bottom, ([5, 11, -3], [5, 5, 16], [5] * 14), strict=True):
            swath["PRE/zFactorMeasured"][
                product["scan"][row], product["ray"][row], lowest + 1 - len(noise) : lowest + 1
            ] = noise
    result = kustream.correct(tmp_path / "g.h5", library)
    there = rows[:2], bottom[:2] - 3
    np.testing.assert_array_equal(result["ze_near_surface"][rows], [*result["ze"][there], np.nan])
    np.testing.assert_allclose(result["height_near_surface"][rows], [*result.heights()[there], np.nan])
    assert (result["rain_rate_near_surface"][rows] > 0).tolist() == [True, True, False]


def test_the_rain_rate_does_not_depend_on_the_librarys_coefficients(relabelled, brisbane, brisbane_library, tmp_path):
    halved = {
        name: kustream.PowerLaw(tuple(np.array(law.alpha) / 2), law.beta) for name, law in vars(PUBLISHED).items()
    }
    kustream.build_library(brisbane, tmp_path, coefficients=kustream.Coefficients(**halved))
    own, usual = (kustream.correct(relabelled, folder, tiers="envelope") for folder in (tmp_path, brisbane_library))
    rows = usual["standard_key"] == usual["profile_key"]
    assert own["rain_rate_near_surface"][rows] == pytest.approx(usual["rain_rate_near_surface"][rows], rel=0.02)


@pytest.mark.parametrize(
    ("prefix", "raining", "bad_scans"),
    [("2A.GPM.Ku.V8", 3, 0), ("2A.GPM.Ku.V9", 2, 0), ("2A.GPM.DPR", 2, 0), ("2A.TRMM", 0, 10)],
)
def test_the_other_real_samples(prefix, raining, bad_scans, brisbane_library, tmp_path):
    with pytest.warns(UserWarning, match=r"product version V0[67]A is not among the library's \(V05A\)"):
        product = kustream.correct(sample(prefix), brisbane_library)
        snow = kustream.correct(ocean_as_land(sample(prefix), tmp_path / "land.h5"), brisbane_library)
    assert (len(product), product.attributes["bad_scans"], len(snow)) == (0, bad_scans, raining)
    assert ((snow["pia"] > 0) & (snow["pia"] < 0.1)).all()


def test_damaged_rays_still_leave_with_a_reason(granule, library, product, tmp_path):
    rays = list(zip(product["scan"][:6], product["ray"][:6], strict=True))
    with edited(granule, tmp_path / "g.h5") as swath:
        swath["PRE/binStormTop"][rays[0]] = -9999
        swath["PRE/binRealSurface"][rays[1]] = -9999
        swath["VER/binZeroDeg"][rays[2]] = -9999
        swath["PRE/binStormTop"][rays[3]] = 176
        swath["PRE/zFactorMeasured"][rays[4]] = np.resize([-28888, np.inf, np.nan, 1e30], 176)
        swath["CSF/typePrecip"][rays[5]] = -9999
    result = kustream.correct(tmp_path / "g.h5", library)
    reasons = [*[FallbackReason.INVALID_COLUMN] * 4, FallbackReason.NO_ECHO, FallbackReason.CLASS_NOT_IN_LIBRARY]
    assert result["fallback_reason"][:6].tolist() == reasons
    np.testing.assert_array_equal(result["pia"][:5], [np.nan] * 4 + [0])
    for name in ("pia_best", "pia_best_high", "rain_rate_near_surface"):
        np.testing.assert_array_equal(result[name][:5], [np.nan] * 4 + [0])
    np.testing.assert_array_equal(result["pia"][6:], product["pia"][6:])


def test_batch_boundaries_change_nothing(granule, library, product, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_PROFILES", 37)
    monkeypatch.setattr(reader, "BLOCK_SCANS", 7)
    assert_same_variables(kustream.correct(granule, library), product)
