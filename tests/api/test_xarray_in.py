"""Granules that are open already. gpm-api only opens local files here."""

import gzip
import io
import shutil
import tarfile

import h5py
import numpy as np
import pytest
import xarray

import kustream
from testbed.granules import assert_same_variables, contents, ocean_as_land, sample
from testbed.needs import peer

KNOWN_NAME = "2A.GPM.Ku.V7-20170308.20141206-S095002-E095137.004383.V06A.HDF5"
"""gpm-api opens only the names that it knows."""
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def gpm():
    return peer("gpm")


@pytest.fixture(scope="module")
def path(brisbane, tmp_path_factory):
    return shutil.copyfile(brisbane, tmp_path_factory.mktemp("known") / KNOWN_NAME)


@pytest.fixture(scope="module")
def expected(path, brisbane_library):
    return kustream.correct(path, brisbane_library)


@pytest.fixture(scope="module")
def dataset(gpm, path):
    return gpm.open_granule_dataset(str(path))


def rows_of(product, is_kept):
    return kustream.Product({name: values[is_kept] for name, values in product.items()}, product.attributes)


def test_open_files_give_the_same_and_stay_open(path, brisbane_library, expected, tmp_path):
    with h5py.File(path) as file, path.open("rb") as binary:
        binary.seek(7)
        assert kustream.correct(file, brisbane_library) == kustream.correct(binary, brisbane_library) == expected
        assert file["NS/Latitude"][0, 0] and binary.tell() == 7
    pipe = type("Pipe", (), {"read": io.BytesIO(path.read_bytes()).read})()
    with tarfile.open(tmp_path / "many.tar", "w") as archive:
        archive.add(path, "member")
    with tarfile.open(tmp_path / "many.tar") as archive:
        for nameless in (io.BytesIO(gzip.compress(path.read_bytes(), 1)), pipe, archive.extractfile("member")):
            product = kustream.correct(nameless, brisbane_library)
            assert_same_variables(product, expected)
            assert ".GPM.Ku." in product.attributes["granule"]  # The name in the file's header.
    with pytest.raises(kustream.ConfigError, match="closed"):
        kustream.correct(file, brisbane_library)
    with path.open() as text, pytest.raises(kustream.ConfigError, match="binary mode"):
        kustream.correct(text, brisbane_library)


@pytest.mark.parametrize(
    "options",
    [{}, {"decode_cf": False}, {"engine": "h5netcdf", "phony_dims": "sort", "decode_timedelta": True}],
    ids=str,
)
def test_a_datatree_in_memory_whose_file_is_gone(path, brisbane_library, expected, options, tmp_path):
    with xarray.open_datatree(shutil.copy(path, tmp_path), **options) as tree:
        tree.load()
    (tmp_path / path.name).unlink()
    assert kustream.correct(tree, brisbane_library) == kustream.correct(tree["NS"], brisbane_library) == expected


def test_each_way_that_gpm_api_and_wradlib_open_it(gpm, dataset, path, brisbane_library, expected):
    wradlib = peer("wradlib")
    others = (gpm.open_granule_datatree(str(path)), gpm.open_granule_dataset(str(path), prefix_group=True))
    for opened in (dataset, *others, wradlib.io.open_gpm_dataset(path, "NS")):
        assert_same_variables(kustream.correct(opened, brisbane_library), expected)


@pytest.mark.parametrize(
    ("scans", "rays"), [(slice(40, 90), slice(10, 35)), (slice(None, None, 3), 29), (56, slice(None))]
)
def test_a_subset_keeps_its_numbers(dataset, path, brisbane_library, scans, rays):
    """Beam filling is off, since it depends on neighbours that a subset may lack."""
    expected = kustream.correct(path, brisbane_library, beam_filling=False)
    is_kept = np.isin(expected["scan"], np.arange(136)[scans]) & np.isin(expected["ray"], np.arange(49)[rays])
    subset = kustream.correct(dataset.isel(along_track=scans, cross_track=rays), brisbane_library, beam_filling=False)
    assert is_kept.any()
    assert_same_variables(subset, rows_of(expected, is_kept))


def test_an_edit_is_respected_and_a_lost_file_is_warned_of(gpm, dataset, path, brisbane_library, expected, tmp_path):
    relabelled = dataset.assign(landSurfaceType=dataset.landSurfaceType.copy(data=np.full((49, 136), 2.0)))
    assert len(kustream.correct(relabelled, brisbane_library)) == 443 + 1508
    loaded = gpm.open_granule_dataset(shutil.copy(path, tmp_path)).compute()
    (tmp_path / path.name).unlink()
    with pytest.warns(kustream.KustreamWarning, match="gpm-api has rounded"):
        product = kustream.correct(loaded, brisbane_library)
    np.testing.assert_array_equal(product["profile_key"], expected["profile_key"])
    np.testing.assert_allclose(product["pia"], expected["pia"], atol=1e-5)


@pytest.mark.parametrize("prefix", ["2A.GPM.Ku.V8", "2A.GPM.Ku.V9", "2A.GPM.DPR.V9"])
def test_the_other_real_versions(gpm, prefix, brisbane_library, tmp_path):
    path = ocean_as_land(sample(prefix), tmp_path / sample(prefix).name)
    opened, expected = gpm.open_granule_dataset(str(path)), kustream.correct(path, brisbane_library)
    assert len(expected)
    assert_same_variables(kustream.correct(opened, brisbane_library), expected)
    if "DPR" in prefix:
        assert_same_variables(kustream.correct(opened.sel(radar_frequency="Ku"), brisbane_library), expected)
        with pytest.raises(kustream.GranuleError, match="Ka band"):
            kustream.correct(opened.sel(radar_frequency="Ka"), brisbane_library)


def test_what_a_dataset_lacks_is_named(dataset, brisbane_library):
    with pytest.raises(kustream.GranuleError, match="missing datasets: VER/attenuationNP"):
        kustream.correct(dataset.drop_vars("attenuationNP"), brisbane_library)
    with pytest.raises(kustream.GranuleError, match="all 176 range bins"):
        kustream.correct(dataset.isel(range=slice(50, None)), brisbane_library)


@pytest.fixture(scope="module")
def through_wradlib(path):
    return peer("wradlib").io.open_gpm_dataset(path, "NS")


@pytest.fixture(scope="module")
def marked(expected, path):
    """The product with the official values in place of ours, so that a value in a wrong place shows."""
    with h5py.File(path) as file:
        at = expected["scan"], expected["ray"]
        official = {"pia": file["NS/SLV/piaFinal"][()][at], "ze": file["NS/SLV/zFactorCorrected"][()][at]}
    return kustream.Product(expected.variables | official, expected.attributes)


def assert_lines_up(swath, given, profiles):
    for ours, official in ((swath.pia, given.piaFinal), (swath.ze, given.zFactorCorrected)):
        assert (ours.dims, ours.shape) == (official.dims, official.shape)
        assert not abs((ours - official).fillna(0)).values.any()
    assert swath.pia.count() == profiles
    assert swath.ze.count() == swath.pia.broadcast_like(swath.ze).count()  # `marked` has a number in every bin.


@pytest.mark.parametrize("reader", ["gpm-api", "wradlib"])
@pytest.mark.parametrize(
    ("scans", "rays"),
    [
        (slice(None), slice(None)),
        (slice(40, 90), slice(10, 35)),
        (slice(None, None, -3), slice(1, None, 2)),
        ([90, 56, 57], slice(None)),
        (56, slice(None)),
        (slice(None), 29),
        (56, 29),
        (slice(130, None), slice(5)),
    ],
    ids=str,
)
def test_a_swath_takes_the_grid_of_the_dataset(dataset, through_wradlib, marked, reader, scans, rays):
    if reader == "gpm-api":
        given = dataset.isel(along_track=scans, cross_track=rays)
    else:
        given = through_wradlib.isel(nscan=scans, nray=rays)
    is_kept = np.isin(marked["scan"], np.arange(136)[scans]) & np.isin(marked["ray"], np.arange(49)[rays])
    swath = marked.to_swath(given)
    assert_lines_up(swath, given, is_kept.sum())
    if is_kept.any() and not isinstance(scans, list):
        scan, ray = (number.where(swath.pia.notnull()).sum() for number in (swath.scan, swath.ray))
        assert (scan, ray) == (marked["scan"][is_kept].sum(), marked["ray"][is_kept].sum())


def test_a_swath_follows_any_order_any_bins_and_any_variables(dataset, through_wradlib, marked, path):
    few = dataset[["piaFinal", "zFactorCorrected"]]
    points = {
        "along_track": xarray.DataArray([56, 0], dims="point"),
        "cross_track": xarray.DataArray([29, 0], dims="point"),
    }
    for given, profiles in (
        (few.transpose("range", "along_track", ...), 443),
        (few.isel(range=slice(170, 120, -2)), 443),
        (few.isel(range=160), 443),
        (few.isel(points), 1),
    ):
        assert_lines_up(marked.to_swath(given), given, profiles)
    assert marked.to_swath(dataset.piaFinal).ze.dims == dataset.zFactorCorrected.dims
    assert marked.to_swath(dataset).pia.sel(scan=56, ray=29) == marked.to_swath().pia.sel(scan=56, ray=29)
    with xarray.open_datatree(path) as tree:
        assert_lines_up(marked.to_swath(tree), tree["NS/SLV"], 443)
    with pytest.raises(kustream.ConfigError, match="select along nbin afterwards"):
        marked.to_swath(through_wradlib.isel(nbin=slice(100, None)))
    with pytest.raises(kustream.ConfigError, match="no lat or Latitude"):
        marked.to_swath(through_wradlib.piaFinal)


def test_the_product_of_a_slice_finds_its_place_in_the_whole(through_wradlib, brisbane_library, expected):
    product = kustream.correct(through_wradlib.isel(nscan=slice(50, 70)), brisbane_library)
    is_kept = (expected["scan"] >= 50) & (expected["scan"] < 70)
    found = np.nonzero(product.to_swath(through_wradlib).pia.notnull().values)
    np.testing.assert_array_equal(found, (expected["scan"][is_kept], expected["ray"][is_kept]))


def test_a_dataset_of_another_granule_is_refused(dataset, expected):
    for other, why in (
        (dataset.assign_coords(time=dataset.time + np.timedelta64(1, "D")), "other times"),
        (dataset.assign_coords(lon=dataset.lon + 1), "lie elsewhere"),
        (dataset.assign_attrs(ProductVersion="V07A"), "version is V07A"),
        (dataset.assign(binStormTop=dataset.binStormTop + 1), "measurements differ"),
    ):
        with pytest.raises(kustream.ConfigError, match=f"another granule.*{why}"):
            expected.to_swath(other)


def test_gpm_api_crops_and_plots_a_swath(dataset, expected):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    swath, extent = expected.to_swath(dataset), [152, 154, -28, -26.5]
    cropped = swath.gpm.crop(extent)
    xarray.testing.assert_equal(cropped.pia, expected.to_swath(dataset.gpm.crop(extent)).pia)
    # The background would download its coastlines.
    assert cropped.pia.gpm.plot_map(add_background=False).get_array().max() == cropped.pia.max()
    section = swath.ze.isel(cross_track=29)
    assert section.gpm.plot_cross_section().get_array().max() == section.max()
    plt.close("all")


def test_gpm_api_and_wradlib_read_an_export(gpm, path, expected, tmp_path):
    wradlib = peer("wradlib")
    exported, at = kustream.export(expected, path, tmp_path), (expected["scan"], expected["ray"])
    through_gpm = gpm.open_granule_dataset(str(exported)).transpose("along_track", ...)
    through_wradlib = wradlib.io.open_gpm_dataset(exported, "NS")
    followed = np.where(expected["match_flag"] > 0, expected["pia_best"], expected["pia"])
    for opened in (through_gpm, through_wradlib):
        np.testing.assert_array_equal(opened.piaFinal.values[at], followed)
        np.testing.assert_array_equal(opened.kustreamQualityFlag.values[at], expected["quality_flag"])
        np.testing.assert_array_equal(opened.flagKustream.values[at], expected["match_flag"] + 1)
    np.testing.assert_array_equal(
        through_gpm.zFactorCorrected.fillna(-99).values[at], contents(exported)[1]["SLV/zFactorCorrected"][at].clip(-99)
    )
    assert np.nanmax(wradlib.io.read_gpm(exported)["refl"][at]) == np.nanmax(expected["ze"])
