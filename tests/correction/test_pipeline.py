"""The numbers, mostly on the real Brisbane granule."""

import numpy as np
import pytest

import kustream
from kustream.core.attenuation import profile_increments
from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.profiles import Surface
from kustream.formats.granule import granule as reader
from tests.support.granules import assert_same_variables, edited, ocean_as_land, sample


@pytest.fixture(scope="module")
def relabelled(brisbane, tmp_path_factory):
    return ocean_as_land(brisbane, tmp_path_factory.mktemp("relabelled") / "land.HDF5")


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
    np.testing.assert_allclose(np.nanmax(gain, axis=1), product["pia"], atol=1e-4)
    matched = product["match_flag"] > 0
    assert ((product["pia_low"] <= product["pia"]) & (product["pia"] <= product["pia_high"]))[matched].all()


@pytest.mark.filterwarnings("ignore:product version")
def test_rays_on_which_plain_hb_diverges_fall_back_finite_and_say_so(relabelled, library):
    with reader.open_granule(relabelled) as granule:
        (profiles,) = granule.profiles(granule.raining(tuple(Surface)))
    zeta = profile_increments(profiles, kustream.Coefficients()).sum(axis=1)
    product = kustream.correct(relabelled, library, tiers="envelope")
    assert (zeta >= 1).sum() == 19
    np.testing.assert_array_equal(product["hb_limited"], zeta > 0.9)
    assert ((product["pia"][zeta >= 1] > 12) & (product["pia"][zeta >= 1] < 13)).all()


@pytest.mark.parametrize("how", ["blanked", "deleted"])
def test_a_land_estimate_never_looks_at_the_official_answer(relabelled, brisbane_library, how, tmp_path):
    with edited(relabelled, tmp_path / "blind.h5") as swath:
        for group in ("SLV", "SRT"):
            for dataset in swath[group].values():
                dataset[...] = np.zeros(dataset.shape, dataset.dtype)
            if how == "deleted":
                del swath[group]
    blind, sighted = (kustream.correct(path, brisbane_library) for path in (tmp_path / "blind.h5", relabelled))
    assert_same_variables(blind, sighted, ignore=["pia_srt"])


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
    np.testing.assert_array_equal(result["pia"][6:], product["pia"][6:])


def test_batch_boundaries_change_nothing(granule, library, product, monkeypatch):
    monkeypatch.setattr(reader, "_BATCH_PROFILES", 37)
    monkeypatch.setattr(reader, "_BLOCK_SCANS", 7)
    assert_same_variables(kustream.correct(granule, library), product)
