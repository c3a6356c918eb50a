import json
import re
import shutil

import pytest

from kustream import build_library
from testbed.granules import measured
from testbed.rain import RELEASE_1_0
from testbed.site import kustream

pytestmark = pytest.mark.slow
UNRELATED_RAYS = "--no-beam-filling"
"""The convective sets are single profiles laid side by side, so a ray's neighbours say nothing about its beam."""


def evaluate(folder, *arguments, status=0):
    done = kustream("evaluate", *arguments, "--out", folder, status=status)
    return json.loads((folder / "report.json").read_text()), (folder / "report.html").read_text(), done


@pytest.fixture(scope="module")
def real_run(brisbane, tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("report"), brisbane, "--cross-validate")


@pytest.fixture(scope="module")
def real(real_run):
    return real_run[0]


def test_the_page_opens_with_a_summary_and_figures_and_folds_its_tables_away(real_run):
    report, page, _ = real_run
    opening = page[page.index("<h1>") : page.index("<details")]
    best = report["estimates"]["land"]["errors"]["pia_final"]["all"]["all"]["pia_best"]
    total = 1 + report["near_surface"]["land"]["rain_rate"]["total_error_percent"] / 100
    assert f"pia_best has an RMSE of {best['rmse_db']:.2f} dB" in opening and f"{total:.2f} times" in opening
    assert "<table" not in opening and opening.count("<img") == 3 and "useless" not in page


def test_accuracy_on_brisbanes_ocean(real):
    ocean = real["results"]["ocean"]["all"]
    assert ocean["profiles"] == 656 and ocean["matched_percent"] >= 93 and not real["warnings"]
    official, srt = (dict(ocean["errors"]["matched"][name]) for name in ("pia_final", "srt"))
    assert official["kustream"]["re_below_percent"]["40"] >= 97
    assert official["kustream"]["rmse_db"] <= 0.55
    for scores in (official, srt):
        ours = scores.pop("kustream")
        assert len(scores) == 3
        for baseline in scores.values():
            assert baseline["count"] == ours["count"] and baseline["rmse_db"] > ours["rmse_db"]
            assert baseline["re_below_percent"]["40"] < ours["re_below_percent"]["40"]
    assert 85 <= ocean["errors"]["nearest"]["pia_final"]["kustream"]["coverage_percent"] <= 96


def test_brisbanes_land_and_high_ground(real):
    land = real["results"]["land"]["all"]
    assert land["profiles"] == 443 and land["matched_percent"] >= 65
    assert abs(land["errors"]["matched"]["pia_final"]["kustream"]["bias_db"]) < 0.05
    assert real["estimates"]["land"]["errors"]["pia_final"]["all"]["all"]["pia_best"]["rmse_db"] < 0.05
    near = real["near_surface"]["land"]
    assert near["ze"]["count"] > 300 and abs(near["ze"]["bias_db"]) < 0.5
    assert abs(near["rain_rate"]["total_error_percent"]) < 15
    for cut in ("ocean_cut_1km", "ocean_cut_2km"):
        score = real["results"][cut]["all"]["errors"]["matched"]["pia_final"]["kustream"]
        assert abs(score["bias_db"]) < 0.2 and score["rmse_db"] < 0.5 and score["coverage_percent"] > 80
        assert real["results"][cut]["all"]["profiles"] == 656 and real["results"][cut]["all"]["matched_percent"] > 80


@pytest.mark.parametrize(("name", "nearest_db", "best_db"), [("heavy", 3.30, 2.55), ("moderate", 0.63, 0.63)])
def test_accuracy_on_real_convective_profiles(name, nearest_db, best_db, tmp_path):
    kustream("library", "build", measured(f"convective/{name}.ocean.HDF5"), "--out", tmp_path / "library")
    report, _, done = evaluate(
        tmp_path, measured(f"convective/{name}.land.HDF5"), "--library", tmp_path / "library", UNRELATED_RAYS
    )
    land = report["estimates"]["land"]
    nearest, groups = land["errors"]["pia_final"]["nearest"]["all"], land["errors"]["pia_final"]["all"]
    assert land["nearest_matched_percent"] >= 97
    assert nearest["pia_library"]["rmse_db"] <= min(nearest_db, nearest["straight_line"]["rmse_db"])
    best = groups["all"]["pia_best"]
    assert (
        best["rmse_db"] <= best_db and 85 <= best["coverage_percent"] <= 95 and f"{best['rmse_db']:.3f}" in done.stdout
    )
    for third in (groups[f"{part}_third"]["pia_best"] for part in ("weakest", "middle", "strongest")):
        assert 80 <= third["coverage_percent"] <= 97 and third["count"] == pytest.approx(best["count"] / 3, rel=0.06)
    assert (
        sum(scores["pia_best"]["count"] for group, scores in groups.items() if group.endswith("_db")) == best["count"]
    )
    errors = [row["pia_library"]["rmse_db"] for row in report["growth"]["land"]]
    assert len(errors) >= 5 and errors == sorted(errors, reverse=True)


def test_one_storms_intervals_hold_on_heavy_rain_from_other_orbits(brisbane_library, tmp_path):
    report = evaluate(tmp_path, measured("convective/heavy.land.HDF5"), "--library", brisbane_library, UNRELATED_RAYS)[
        0
    ]
    scores = report["estimates"]["land"]["errors"]["pia_final"]["all"]["all"]
    assert scores["pia_library"]["coverage_percent"] > 80 and scores["pia_best"]["coverage_percent"] > 80


def test_the_papers_tables_stand_beside_ours(real):
    ocean = real["paper_tables"]["ocean"]
    assert sum(tables["srt_reliability"]["count"]["reliable"] for tables in ocean.values()) == 656
    rates = ocean["convective"]["match_rate"]
    assert list(rates["percent"]) == ["10.0", "6.7", "5.0", "4.0", "3.3", "2.9", "2.5"]
    assert rates["paper_percent"]["2.5"] == 5.63
    assert sum(t["match_rate"]["count"]["2.5"] for t in ocean.values()) == real["results"]["ocean"]["all"]["envelope"]


def test_synthetic_storms_are_labelled_and_scored_against_their_truth(granules, ocean, tmp_path):
    build_library(ocean, tmp_path / "library", coefficients=RELEASE_1_0)  # The law that the storms were made with.
    report, page, done = evaluate(tmp_path, *granules, "--library", tmp_path / "library")
    assert report["synthetic"] and "SYNTHETIC" in done.stdout and "SYNTHETIC data" in page and not report["warnings"]
    scores = report["results"]["land"]["all"]["errors"]["matched"]["synthetic_truth"]
    assert scores["kustream"]["rmse_db"] < scores["plain_hb"]["rmse_db"] / 2
    assert all(f"Table {number}." in page for number in range(1, 7))
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 5


def test_it_warns_when_test_granules_are_in_the_library(ocean, library, tmp_path):
    report, page, done = evaluate(tmp_path, shutil.copy(ocean[0], tmp_path / "renamed.h5"), "--library", library)
    assert all("are in the library" in text for text in (report["warnings"][0], page, done.stderr))


def test_names_stay_text_and_bad_or_repeated_files_are_left_out(granule, library, product, tmp_path):
    hostile = shutil.copy(granule, tmp_path / "<img src=x onerror=alert(1)>.h5")
    (tmp_path / "<script>.h5").write_text("no")
    report, page, _ = evaluate(tmp_path, hostile, granule, tmp_path / "<script>.h5", "--library", library, status=1)
    assert "<img src=x" not in page and "<script>" not in page and "&lt;script&gt;" in page
    land = report["results"]["land"]["all"]
    assert (land["profiles"], land["fallback"]) == (len(product), (product["match_flag"] == 0).sum())
