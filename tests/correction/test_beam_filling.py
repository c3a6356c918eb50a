import h5py
import numpy as np
import pytest

import kustream
from kustream.core.beam_filling import attenuation_share, rain_share
from kustream.core.quality import Quality
from kustream.granules import granule as reader
from testbed.columns import CLEAN, SURFACE, column, true_ze, write_columns
from testbed.granules import assert_same_variables, contents, write_hdf5

ZM, PIA = column(true_ze(25))


@pytest.fixture
def unevenness(library, tmp_path):
    """`beam_unevenness` on the grid, for equal columns where `is_raining`."""

    def unevenness(is_raining, edit=lambda arrays: arrays, **datasets):
        zm = np.broadcast_to(ZM, (*np.shape(is_raining), 176))
        header, arrays = contents(write_columns(tmp_path / "g.h5", zm, PIA, is_raining=is_raining, **datasets))
        product = kustream.correct(write_hdf5(tmp_path / "g.h5", header, edit(arrays)), library)
        grid = np.full((product.attributes["scans"], product.attributes["rays"]), np.nan)
        grid[product["scan"], product["ray"]] = product["beam_unevenness"]
        return grid

    return unevenness


def test_dry_neighbours_count_and_rays_past_the_edge_do_not(unevenness):
    assert unevenness(np.ones((3, 4))) == pytest.approx(0, abs=1e-6)
    # One wet ray among n gives n − 1.
    grid = unevenness([[1, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 1, 0, 1], [0, 0, 0, 0, 0]])
    assert [grid[0, 0], grid[2, 2], grid[2, 4]] == pytest.approx([3, 8, 5])
    assert unevenness([[1]]) == 0


def test_rain_over_the_sea_counts_at_a_coast(unevenness):
    grid = unevenness(np.ones((3, 3)), PRE_landSurfaceType=np.array([0, 210, 0]))
    assert np.isnan(grid[:, ::2]).all() and grid[:, 1] == pytest.approx(0, abs=1e-6)


def test_a_bad_or_missing_scan_is_not_taken_for_a_dry_one(unevenness):
    is_raining = np.array([1, 1, 0, 0])[:, None].repeat(3, axis=1)
    bad = unevenness(is_raining, lambda arrays: arrays | {"scanStatus/dataQuality": np.array([0, 0, 1, 0])})
    missing = unevenness(is_raining, lambda arrays: {name: values[[0, 1, 3]] for name, values in arrays.items()})
    assert [unevenness(is_raining)[1, 1], bad[1, 1], missing[1, 1]] == pytest.approx([0.5, 0, 0], abs=1e-6)


def test_an_uneven_beam_raises_ze_unless_that_is_turned_off(correct_column):
    is_raining = np.arange(9).reshape(3, 3) % 4 == 0
    even, uneven = correct_column(ZM, PIA), correct_column(ZM, PIA, is_raining=is_raining)
    off = correct_column(ZM, PIA, {"beam_filling": False}, is_raining=is_raining)
    assert even["pia_beam_filling"] == pytest.approx(0, abs=0.01) and uneven["ze"][CLEAN] > even["ze"][CLEAN] + 2
    assert (uneven["ze"] - uneven["zm"])[SURFACE] == pytest.approx(uneven["pia_best"] + uneven["pia_beam_filling"])
    assert uneven["quality_flag"] == Quality.UNEVEN_BEAM and not even["quality_flag"]
    assert off["pia_beam_filling"] == 0 and off["ze"][CLEAN] == pytest.approx(even["ze"][CLEAN], abs=0.01)


@pytest.mark.parametrize("c2", [0.3, 1, 3])
def test_the_shares_agree_with_a_beam_of_random_gamma_rain(c2):
    k = np.random.default_rng(0).gamma(1 / c2, c2, 400_000)
    ze = k ** (1 / 0.78)
    assert attenuation_share(np.array([c2])) == pytest.approx(k.mean() / ze.mean() ** 0.78, rel=0.005)
    assert rain_share(np.array([c2])) == pytest.approx((ze**0.65).mean() / ze.mean() ** 0.65, rel=0.005)


def test_on_a_real_coast_batches_and_the_neighbours_labels_change_nothing(
    brisbane, relabelled, brisbane_library, monkeypatch
):
    land, whole = (kustream.correct(path, brisbane_library) for path in (brisbane, relabelled))
    is_land = np.isin(whole["profile_key"], land["profile_key"])
    np.testing.assert_array_equal(land["beam_unevenness"], whole["beam_unevenness"][is_land])
    monkeypatch.setattr(reader, "_BATCH_PROFILES", 101)
    assert_same_variables(kustream.correct(relabelled, brisbane_library), whole)
    with h5py.File(brisbane) as file:
        official = file["NS/SLV/paramNUBF"][..., 0][whole["scan"], whole["ray"]]
    is_free = (whole["pia"] > 1.5) & (official < 0.25)  # The official value stops there.
    assert np.corrcoef(official[is_free], whole["beam_unevenness"][is_free])[0, 1] > 0.5
