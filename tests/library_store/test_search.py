from dataclasses import replace

import numpy as np
import pytest

from kustream.core.attenuation import Coefficients, profile_increments
from kustream.core.matching import envelope, kdtree, prefilter
from kustream.core.matching.envelope_search import EnvelopeSearch
from kustream.core.matching.holdout import ScanIds
from kustream.core.matching.matches import FallbackReason, MatchFlag, MatchSettings
from kustream.core.profiles import BIN_INDEX, RainClass
from kustream.library_store.search import match
from testbed import brute_force
from testbed.needs import missing
from testbed.rain import as_source, library_of, ocean_profiles

PAPER = MatchSettings(("envelope",))
NEAREST = MatchSettings(("nearest",))

pytestmark = pytest.mark.slow


def matched(library, profiles, settings, scan_ids=None):
    return match(library, profiles, profile_increments(profiles, Coefficients()), settings, scan_ids)[0]


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Two segments in few geometries, so that the trees are deep and many standards compete."""
    folder = tmp_path_factory.mktemp("crowded")
    library_of(folder, [as_source(ocean_profiles(30_000, 1, freezing_km=4.5)[0], "a")])
    library = library_of(folder, [as_source(ocean_profiles(5000, 2, freezing_km=4.5)[0], "b")], append=True)
    assert len(library.index.segments) == 2
    return library


@pytest.fixture(scope="module")
def queries():
    return ocean_profiles(600, 3, freezing_km=4.5)[0]


@pytest.fixture(params=["compiled", "NumPy", "NumPy in small pieces"])
def each_prefilter(request, monkeypatch):
    if request.param != "compiled":
        monkeypatch.setattr(prefilter, "compiled", None)
        monkeypatch.setattr(kdtree, "_FRONTIER_PAIRS", 64 if "small" in request.param else 1 << 15)
    elif not prefilter.compiled:
        missing("the compiled prefilter was not built; install a C compiler, and then kustream again")


@pytest.mark.parametrize("tolerance", [0.4, 0.6, 0.95])
def test_the_envelope_search_equals_brute_force(crowded, queries, tolerance, each_prefilter):
    expected = brute_force.envelope_standards(crowded, queries, tolerance)
    assert (expected >= 0).sum() >= 5 and (expected < 0).any()
    np.testing.assert_array_equal(matched(crowded, queries, MatchSettings(("envelope",), tolerance)).standard, expected)


@pytest.mark.parametrize("noise_db", [0, 0.3])
def test_it_does_so_among_thousands_of_copies_with_any_pia(noise_db, each_prefilter, tmp_path):
    """Here the closest standard is often not the best, ties abound, and the pairs come in several lots."""
    dice, storms = np.random.default_rng(1), ocean_profiles(3, 5)[0]

    def copies(count):
        made = storms[dice.integers(3, size=count)]
        made.zm[:] += dice.normal(0, noise_db, made.zm.shape)
        pia, clutter = dice.choice([0.01, 0.26, 3, 12, 99], count), dice.choice([0, 0, 25], count)
        return replace(made, pia_final=pia, clean_bin=np.maximum(made.clean_bin - clutter, made.top_bin))

    library, own = library_of(tmp_path, [as_source(copies(6000), "a")]), copies(40)
    expected = brute_force.envelope_standards(library, own, 0.4)
    assert (expected >= 0).all()
    np.testing.assert_array_equal(matched(library, own, PAPER).standard, expected)


@pytest.mark.parametrize("each_prefilter", ["compiled"], indirect=True)
@pytest.mark.parametrize(
    ("name", "value"),
    [("child", 0), ("span", -2), *((name, 2**31 - 1) for name in ("child", "span", "row", "column_start"))],
)
def test_the_compiled_sieve_does_not_follow_a_damaged_index(crowded, queries, name, value, each_prefilter):
    segment = crowded.index.segments[0]
    trees, records = segment.envelope_trees, segment.standards.records.copy()
    if name == "column_start":
        records[name] = value
    else:
        trees = replace(trees, **{name: np.full_like(getattr(trees, name), value)})
    search = EnvelopeSearch(queries, Coefficients().beta(queries.rain_class), 0.999)
    with pytest.raises(IndexError, match="points outside the library"):
        search.add(replace(segment.standards, records=records), trees, segment.outlines, 0, None)


@pytest.mark.parametrize("frontier", [1 << 15, 64])
def test_the_nearest_search_equals_brute_force(crowded, queries, frontier, monkeypatch):
    monkeypatch.setattr(kdtree, "_FRONTIER_PAIRS", frontier)
    expected = brute_force.nearest_distance(crowded, queries, profile_increments(queries, Coefficients()))
    assert np.isfinite(expected).mean() > 0.9
    np.testing.assert_allclose(matched(crowded, queries, NEAREST).distance, expected, rtol=1e-6)


def test_the_papers_answer_stands_where_it_gives_one(crowded, queries):
    alone, both = matched(crowded, queries, PAPER), matched(crowded, queries, MatchSettings(("nearest", "envelope")))
    answered = alone.flag == MatchFlag.ENVELOPE
    assert answered.any() and (both.flag[~answered] != MatchFlag.ENVELOPE).all()
    np.testing.assert_array_equal(both.pia[answered], alone.pia[answered])


def coverage(library, profiles):
    found = matched(library, profiles, NEAREST)
    return ((found.pia_low <= profiles.pia_final) & (profiles.pia_final <= found.pia_high))[found.flag > 0].mean()


def test_the_interval_of_a_large_library_holds_nine_new_profiles_in_ten(tmp_path):
    library = library_of(tmp_path, [as_source(ocean_profiles(100, seed)[0], str(seed)) for seed in range(100, 300)])
    assert coverage(library, ocean_profiles(3000, 4)[0]) == pytest.approx(0.92, abs=0.03)


def test_a_library_of_one_storm_is_sure_of_that_storm_only(tmp_path):
    storm = ocean_profiles(1800, 1)[0]
    library = library_of(tmp_path, [as_source(storm[:900], "one")])
    assert coverage(library, storm[900:]) == pytest.approx(0.91, abs=0.04)
    for epsilon in (0.5, 1.5):  # The library's storm has 0.7 to 0.9.
        assert coverage(library, ocean_profiles(900, 2, epsilon=epsilon)[0]) > 0.85


def test_the_error_falls_as_the_library_grows(queries, tmp_path):
    errors = []
    for size in (30, 300, 10_000):
        library = library_of(tmp_path / str(size), [as_source(ocean_profiles(size, 1, freezing_km=4.5)[0], "a")])
        estimate = match(library, queries, profile_increments(queries, Coefficients()), NEAREST)[1]
        errors.append(np.std(np.log(estimate.pia / queries.pia_final)))
    assert errors[0] > errors[1] > errors[2]


def test_a_column_on_which_hb_diverges_is_matched_however_odd_its_shape(crowded):
    storms = ocean_profiles(20, 2, rain_dbz=52, is_convective=True, epsilon=0.4, freezing_km=4.5)[0]
    storms.zm[(storms.clean_bin[:, None] - 3 < BIN_INDEX) & ~np.isnan(storms.zm)] = 5  # The beam dies out.
    found = matched(crowded, storms, NEAREST)
    assert (found.flag > 0).all() and (found.distance > 0.5).all() and np.ptp(found.pia) > 1


@pytest.mark.usefixtures("each_prefilter")
class TestOneStandard:
    @pytest.fixture
    def standard(self):
        return ocean_profiles(1, 5, rain_dbz=40, is_convective=True, freezing_km=4)[0]

    @pytest.fixture
    def library(self, standard, tmp_path):
        return library_of(tmp_path, [as_source(standard, "first"), as_source(standard, "its twin")])

    @pytest.mark.parametrize(("deltas", "expected"), [(0.98, 0), (-0.98, 0), (1.02, -1), (-1.02, -1)])
    def test_every_clean_bin_must_lie_within_delta_and_a_tie_goes_to_the_first(
        self, library, standard, deltas, expected
    ):
        (delta,), _, _ = envelope.edges(standard.pia_final, Coefficients().beta(standard.rain_class), 0.4)
        bins = np.arange(standard.top_bin[0] + 5, standard.clean_bin[0] + 1)
        copies = standard[np.zeros(len(bins), int)]
        copies.zm[np.arange(len(bins)), bins] += deltas * delta
        assert set(matched(library, copies, PAPER).standard) == {expected}

    def test_a_bin_that_is_cluttered_in_either_is_not_compared(self, library, standard):
        for clean_bin in (standard.clean_bin - 25, standard.clean_bin + 3):
            below = np.minimum(clean_bin, standard.clean_bin) < BIN_INDEX
            other = replace(standard, clean_bin=clean_bin, zm=standard.zm + 9 * below)
            assert matched(library, other, PAPER).flag[0] == MatchFlag.ENVELOPE

    @pytest.mark.parametrize("name", ["top_bin", "zero_bin", "surface_bin"])
    def test_the_geometry_must_be_equal(self, library, standard, name):
        assert matched(library, replace(standard, **{name: getattr(standard, name) - 1}), PAPER).flag[0] == 0

    def test_the_same_column_on_higher_ground_matches(self, library, standard):
        bins = {
            name: getattr(standard, name) - 7 for name in ("top_bin", "zero_bin", "clean_bin", "surface_bin", "nodes")
        }
        assert matched(library, replace(standard, zm=np.roll(standard.zm, -7), **bins), PAPER).distance[0] == 0

    def test_another_class_is_not_in_the_library(self, library, standard):
        other = replace(standard, rain_class=np.array([RainClass.STRATIFORM_BB]))
        assert matched(library, other, MatchSettings()).reason[0] == FallbackReason.CLASS_NOT_IN_LIBRARY


@pytest.mark.parametrize("settings", [PAPER, NEAREST])
def test_cross_validation_keeps_eight_scans_away(settings, tmp_path):
    profile = ocean_profiles(1, 5)[0]
    library = library_of(tmp_path, [as_source(profile, "a")])
    scan_ids = ScanIds(np.array([0, 0, 0, 1]), np.array([0, 8, 9, 0]))
    assert (matched(library, profile[np.zeros(4, int)], settings, scan_ids).flag > 0).tolist() == [0, 0, 1, 1]


def test_a_55_dbz_column_matches_drizzle_only_where_the_best_estimate_will_correct_it(tmp_path):
    library = library_of(tmp_path, [as_source(ocean_profiles(2000, 1, rain_dbz=19, is_convective=True)[0], "drizzle")])
    storms = ocean_profiles(50, 2, rain_dbz=19, is_convective=True)[0]
    assert (matched(library, storms, MatchSettings()).flag > 0).all()
    storms.zm[~np.isnan(storms.zm)] = 55
    assert set(matched(library, storms, MatchSettings(constraint="matched")).reason) == {
        FallbackReason.NO_SIMILAR_STANDARD
    }
    matches, _, is_strange = match(library, storms, profile_increments(storms, Coefficients()), MatchSettings())
    assert (matches.flag > 0).all() and is_strange.all()
