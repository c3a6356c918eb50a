import shutil

import h5py
import numpy as np
import pytest
from matplotlib.legend import Legend

import kustream
from kustream.core.attenuation import profile_increments
from kustream.core.matching.matches import MatchFlag
from kustream.core.quality import Quality
from kustream.explanation.choice import choose_profile
from kustream.explanation.explanation import explain_profile
from kustream.explanation.words import in_words
from kustream.granules.granule import LAND_SURFACES
from kustream.granules.opening import open_granule
from kustream.plots.coverage import draw_coverage
from testbed import columns
from testbed.granules import ocean_as_land
from testbed.needs import REPOSITORY

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning:matplotlib")


def explained(product, library, row, granule=None):
    return explain_profile(product, kustream.open_library(library), row, granule)


def test_it_shows_the_envelope_that_the_profile_really_lies_in(ocean, library, tmp_path):
    product = kustream.correct(ocean_as_land(ocean[1], tmp_path / "land.h5"), library)
    row = np.flatnonzero(product["match_flag"] == MatchFlag.ENVELOPE)[-1]
    explanation = explained(product, library, row)
    closest = explanation.closest
    own = np.fmax(product["zm"][row, closest.top_bin : closest.top_bin + len(closest.zm)], 12)
    assert np.abs(own - closest.zm).max() / closest.delta_db == pytest.approx(product["match_distance"][row], abs=0.02)
    assert closest.granule == ocean[1].name
    assert closest.position.tolist() == [product["latitude"][row], product["longitude"][row]]
    assert f"{product['pia_high'][row]:.2f} dB, are not a 90% interval" in " ".join(in_words(explanation))


def test_a_profile_is_found_by_its_position_or_as_the_heaviest(product):
    assert choose_profile(product) == product["rain_rate_near_surface"].argmax()
    latitude, longitude = float(product["latitude"][77]), float(product["longitude"][77])
    for turn in (0, 360 * (longitude < 0)):
        assert choose_profile(product, latitude=latitude + 0.01, longitude=longitude + turn - 0.01) == 77
    for wrong, why in (
        ({"latitude": latitude + 20, "longitude": longitude}, r"within 10 km.*the nearest is scan \d+"),
        ({"latitude": 153, "longitude": -27}, "swapped"),
        ({"latitude": latitude}, "or a latitude and a longitude"),
        ({"scan": 0, "ray": 0, "latitude": latitude, "longitude": longitude}, "give a scan and a ray, or"),
    ):
        with pytest.raises(kustream.ConfigError, match=why):
            choose_profile(product, **wrong)


def test_the_official_values_are_shown_and_no_legend_covers_a_panel(brisbane, brisbane_library, granule, tmp_path):
    product = kustream.correct(brisbane, brisbane_library)
    row = choose_profile(product)
    with h5py.File(brisbane) as file:
        pia, rate = (
            file[f"NS/SLV/{name}"][product["scan"][row], product["ray"][row]]
            for name in ("piaFinal", "precipRateNearSurface")
        )
    words = " ".join(in_words(explained(product, brisbane_library, row, brisbane)))
    assert f"a PIA of {pia:.2f} dB and {rate:.1f} mm/h" in words
    assert f"the rain rate is {product['rain_rate_near_surface'][row]:.1f} mm/h" in words
    figure = kustream.explain(product, brisbane_library, granule=brisbane)
    figure.draw_without_rendering()
    legends = figure.findobj(Legend)
    assert len(legends) == 2 and "official Ze" in [text.get_text() for text in legends[0].texts]
    assert not any(legend.get_window_extent().overlaps(axes.bbox) for legend in legends for axes in figure.axes)
    for other, why in ((granule, "another granule"), (kustream.export(product, brisbane, tmp_path), "an export")):
        with pytest.raises(kustream.ConfigError, match=why):
            explained(product, brisbane_library, row, other)


def test_it_finds_the_zeta_and_the_standards_of_the_nearest_tier(product, granule, library):
    with open_granule(granule) as opened:
        (profiles,) = opened.profiles(opened.raining(LAND_SURFACES))
    row = product["pia"].argmax()
    explanation = explained(product, library, row)
    assert explanation.zeta == pytest.approx(profile_increments(profiles, kustream.Coefficients())[row].sum(), rel=1e-3)
    heaviest = explanation.training_records[explanation.weights.argmax()]
    assert heaviest["rain_class"] == product["rain_class"][row] and heaviest["zeta"] == pytest.approx(
        explanation.zeta, rel=0.4
    )
    figure = kustream.explain(product, library, product["scan"][row], product["ray"][row])
    assert f"{product['pia_best'][row]:.2f} ({product['pia_best_low'][row]:.2f} to" in str(
        [a.texts[:] for a in figure.axes]
    )
    assert figure._repr_png_()


def test_it_says_what_each_piece_of_evidence_said(library, product, tmp_path):
    zm, _ = columns.column(54)
    is_raining = np.arange(9).reshape(3, 3) < 8  # One dry neighbour makes the beam uneven.
    granule = columns.write_columns(tmp_path / "heavy.h5", zm, 40, is_raining=is_raining, SRT_reliabFlag=4)
    heavy = kustream.correct(granule, library)
    explanation = explained(heavy, library, 4)
    words, top, bottom = " ".join(in_words(explanation)), columns.ZERO + 8, heavy["bin_near_surface"][4]
    for expected in (
        f"The library says {heavy['pia_library'][4]:.2f} dB",
        "the surface echo says at least 40.00 dB",
        f"Zm changes by {zm[bottom] - zm[top]:+.1f} dB",
        "Ze follows pia_best",
        f"beam filling adds {heavy['pia_beam_filling'][4]:.2f} dB",
        f"At the ground it is {heavy['rain_rate_surface'][4]:.1f} mm/h",
        "Flagged srt_lower_bound",
        "Flagged beam_lost",
    ):
        assert expected in words
    assert explanation.bins.estimated[bottom + 1 :].all() and not explanation.bins.measured[bottom + 1 :].any()
    light = " ".join(in_words(explained(product, library, np.argsort(product["pia"])[len(product) // 4])))
    assert "too light for the surface echo" in light and "No quality flag is set" in light


def test_every_quality_flag_is_put_into_words(product, library):
    flagged = kustream.Product(
        product.variables | {"quality_flag": product["quality_flag"] | sum(Quality)}, product.attributes
    )
    assert sum(line.startswith("Flagged") for line in in_words(explained(flagged, library, 0))) == len(Quality)


@pytest.mark.parametrize(("reason", "words"), [(1, "similar enough"), (2, "no standard of its rain class")])
def test_a_fallback_says_why(brisbane, brisbane_library, reason, words):
    product = kustream.correct(brisbane, brisbane_library, tiers="envelope")
    row = np.flatnonzero(product["fallback_reason"] == reason)[0]
    assert words in " ".join(in_words(explained(product, brisbane_library, row)))
    assert kustream.explain(product, brisbane_library, product["scan"][row], product["ray"][row])._repr_png_()


def test_another_library_serves_only_if_it_holds_the_same_standards(product, library, ocean, granules, tmp_path):
    kustream.build_library(ocean[::-1], tmp_path / "reordered")
    kustream.build_library(granules[1], shutil.copytree(library, tmp_path / "appended"), append=True)
    row = product["pia"].argmax()
    for name in ("reordered", "appended"):
        assert list(in_words(explained(product, tmp_path / name, row))) == list(
            in_words(explained(product, library, row))
        )
    kustream.build_library(ocean[:2], tmp_path / "smaller")
    with pytest.raises(kustream.ConfigError, match="has other standards"):
        explained(product, tmp_path / "smaller", row)
    with pytest.raises(kustream.ConfigError, match=r"no raining land profile at scan 999, ray 0.*the nearest is scan"):
        kustream.explain(product, library, 999, 0)


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_a_product_and_a_library_of_an_older_release(release):
    stored = REPOSITORY / "tests" / "stored" / release
    product = kustream.read_product(next(stored.rglob("*.kustream.nc")))
    row = np.flatnonzero(product["match_flag"])[0]
    words = " ".join(in_words(explained(product, stored / "library", row)))
    assert ("a place not on record" in words) == (release == "v1") and "quality flag" not in words
    assert kustream.explain(product, stored / "library")._repr_png_()
    assert draw_coverage(kustream.open_library(stored / "library"))._repr_png_()
    assert product.to_swath().pia.count() == len(product)
