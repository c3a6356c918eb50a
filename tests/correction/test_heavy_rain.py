"""Columns whose right answer is known, and the SIMULATED storms."""

import numpy as np
import pytest

import kustream
from benchmarks import storms
from kustream.core.matching.matches import MatchFlag
from kustream.core.quality import Quality
from testbed.columns import CLEAN, SURFACE, column, true_ze, write_columns
from testbed.granules import as_dual_frequency, contents, measured, write_hdf5

RATE = "rain_rate_near_surface"


@pytest.mark.parametrize("which", ["library", "brisbane_library"])
def test_the_rate_follows_the_true_rain_with_an_exact_srt(correct_column, which, request):
    true_rates = np.array([2, 6, 15, 35, 64, 99, 140])
    results = [correct_column(*column(true_ze(rate)), library=request.getfixturevalue(which)) for rate in true_rates]
    rates = np.array([result[RATE] for result in results])
    assert (np.diff(rates) > 0).all() and rates[2:] == pytest.approx(true_rates[2:], rel=0.2)
    assert all(result["match_flag"] != MatchFlag.FALLBACK for result in results[2:])
    for rate, result in zip(true_rates[2:], results[2:], strict=True):
        assert result["ze"][CLEAN] == pytest.approx(true_ze(rate), abs=1)
        assert result[f"{RATE}_low"] < rate < result[f"{RATE}_high"]


def test_the_rate_grows_with_the_true_rain_even_without_srt(correct_column):
    rates = [correct_column(column(true_ze(rate))[0], np.nan)[RATE] for rate in (6, 15, 35, 64)]
    assert (np.diff(rates) > 0).all() and rates[-1] > 30


@pytest.mark.parametrize("rate", [99, 125])
def test_a_strong_and_precise_srt_wins_over_a_saturated_zeta(correct_column, rate):
    zm, pia = column(true_ze(rate))
    result = correct_column(zm, pia)
    assert pia > 40 > 2 * result["pia_library"] and result["pia_best"] == pytest.approx(pia, abs=1.5)
    assert result["pia_best_low"] < pia < result["pia_best_high"] < pia + 5


def test_it_wins_even_where_the_column_cannot_explain_it(correct_column):
    result = correct_column(column(true_ze(40))[0], 40.5)
    assert result["pia_best"] > 35 and result["quality_flag"] & Quality.SRT_CONFLICT


@pytest.mark.parametrize("deviation_db", [0.5, 3])
@pytest.mark.parametrize("rate", [15, 99])
def test_a_lower_bound_is_never_undercut_and_never_pulls_down(correct_column, rate, deviation_db):
    zm = column(true_ze(rate))[0]
    above, below = (correct_column(zm, bound, deviation_db=deviation_db, SRT_reliabFlag=4) for bound in (40.5, 0.7))
    assert above["pia_best_low"] >= 40.5 - deviation_db - 0.01 and np.isnan(above["pia_srt_high"])
    assert below["pia_best"] == pytest.approx(correct_column(zm, np.nan)["pia_best"], rel=0.05)
    assert above["quality_flag"] & below["quality_flag"] & Quality.SRT_LOWER_BOUND


def test_a_lower_bound_is_honoured_in_the_dual_frequency_product(correct_column, library, tmp_path):
    single = correct_column(column(true_ze(64))[0], 3.0, SRT_reliabFlag=4)
    dual = kustream.correct(write_hdf5(tmp_path / "dpr.h5", *as_dual_frequency(*contents(tmp_path / "g.h5"))), library)
    assert dual["pia_best"][4] == single["pia_best"] > 10 and dual["quality_flag"][4] & Quality.SRT_LOWER_BOUND


@pytest.mark.parametrize("flag", [1, 4])
@pytest.mark.parametrize(("rate", "error_db"), [(0.5, 10), (2, 10), (2, -10)])
def test_one_srt_that_is_wrong_by_10_db_in_light_rain_does_no_harm(correct_column, rate, error_db, flag):
    zm, pia = column(true_ze(rate))
    right, wrong = correct_column(zm, pia), correct_column(zm, pia + error_db, SRT_reliabFlag=flag)
    assert wrong["pia_best"] == pytest.approx(right["pia_best"], abs=0.05)
    assert bool(wrong["quality_flag"] & Quality.SRT_CONFLICT) == (flag == 1 or error_db > 0)
    assert not right["quality_flag"]


@pytest.mark.parametrize("rate", [4, 6])
def test_nor_does_it_where_the_rain_is_just_heavy_enough_for_srt_to_count(correct_column, rate):
    zm, pia = column(true_ze(rate))
    right, wrong = correct_column(zm, pia), correct_column(zm, pia + 10)
    assert right["pia_library_high"] > 1 and wrong["pia_best"] == pytest.approx(right["pia_best"], abs=0.5)


def test_behind_a_lost_beam_ze_goes_on_and_zm_stays_as_measured(correct_column):
    zm, pia = column(true_ze(140))
    result = correct_column(zm, pia)
    assert result["quality_flag"] & Quality.BEAM_LOST and result["bin_near_surface"] < CLEAN - 2
    assert result["zm"][CLEAN] == 8 and np.ptp(result["ze"][result["bin_near_surface"] :]) < 1e-3
    assert (result["ze"] - result["zm"])[SURFACE] == pytest.approx(result["pia_best"], abs=0.01)


def test_with_the_envelope_alone_a_heavy_column_still_falls_back_to_plain_hb(correct_column):
    result = correct_column(*column(true_ze(64)), {"tiers": "envelope"})
    assert result["match_flag"] == MatchFlag.FALLBACK and result["pia_best"] > 1.5 * result["pia_hb"]
    assert (result["ze"] - result["zm"])[SURFACE] == pytest.approx(result["pia_hb"], abs=1e-3)


@pytest.mark.parametrize("constraint", ["auto", "matched"])
def test_any_column_and_srt_give_finite_ordered_capped_results(library, constraint, tmp_path):
    rng, shape = np.random.default_rng(0), (30, 49)
    kinds = [column(ze)[0] for ze in range(16, 76)] + [
        np.where(np.arange(176) > 105, ze, -28888) for ze in range(16, 76)
    ]
    srt = rng.choice([-900, -10, 0, 1, 10, 40, 80, 1e5], shape) * rng.uniform(0.5, 1, shape)
    others = {"deviation_db": 10 ** rng.uniform(-3, 2, shape), "SRT_reliabFlag": rng.choice([1, 4], shape)}
    path = write_columns(tmp_path / "g.h5", rng.choice(kinds, shape), srt, is_raining=rng.random(shape) < 0.6, **others)
    result = kustream.correct(path, library, constraint=constraint)
    for name, most in (("pia_best", 70.01), ("ze_near_surface", 65), (RATE, 300), ("rain_rate_surface", 300)):
        assert (np.diff([result[f"{name}_low"], result[name], result[f"{name}_high"]], axis=0) >= 0).all(), name
        assert result[f"{name}_low"].min() >= 0 and result[f"{name}_high"].max() <= most, name
    assert len(result) > 800 and np.nanmax(result["ze"]) <= 65


@pytest.mark.slow
def test_the_simulated_storms(tmp_path):
    rays = storms.Storms(measured("storms"), tmp_path).correct()
    score = storms.score(rays)
    assert score["ze_rmse_db"] <= 3.1 and score["found"] >= 0.62 and score["read_as_light"] <= 0.03
    assert score["csi"] >= 0.48 and all(0.9 <= score[name] <= 1.15 for name in ("total", "total_light"))
    assert all(0.85 <= share <= 0.95 for share in storms.coverage(rays))
    assert (rays["match_flag"][rays["true_rain_rate_clutter_free_bottom"] > 20] != MatchFlag.FALLBACK).all()
    errors, is_rain = storms.ze_errors(rays), rays["true_rain_rate_clutter_free_bottom"] >= 1
    is_flagged = rays["quality_flag"] > 0
    assert is_flagged.mean() < 0.12 and storms.rms(errors[is_rain & is_flagged]) > 2 * storms.rms(
        errors[is_rain & ~is_flagged]
    )
