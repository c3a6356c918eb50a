import gzip
import shutil

import h5py
import netCDF4
import numpy as np
import pytest

import kustream
from kustream.core.quality import Quality
from kustream.products.netcdf import fields_of
from testbed import columns
from testbed.granules import as_dual_frequency, contents, edited, write_hdf5, write_netcdf

REPLACED = {
    "zFactorCorrectedNearSurface": "ze_near_surface",
    "precipRateNearSurface": "rain_rate_near_surface",
    "precipRateESurface": "rain_rate_surface",
}
FILL = np.float32(-9999.9)


@pytest.fixture(scope="module")
def real(brisbane, brisbane_library, tmp_path_factory):
    """Brisbane's product, the arrays of its export, and the export's path."""
    product = kustream.correct(brisbane, brisbane_library)
    path = kustream.export(product, brisbane, tmp_path_factory.mktemp("export"))
    return product, contents(path)[1], path


@pytest.mark.parametrize(("constraint", "pia", "matched_only"), [("matched", "pia", False), ("best", "pia_best", True)])
def test_only_our_rays_of_the_stated_fields_change(brisbane, brisbane_library, constraint, pia, matched_only, tmp_path):
    product = kustream.correct(brisbane, brisbane_library, constraint=constraint)
    exported = kustream.export(product, brisbane, tmp_path / "out.HDF5", matched_only=matched_only)
    (_, expected), (header, arrays) = contents(brisbane), contents(exported)
    rows = product["match_flag"] >= matched_only
    at = product["scan"][rows], product["ray"][rows]
    for official, ours in (REPLACED | {"piaFinal": pia}).items():
        expected[f"SLV/{official}"][at] = np.nan_to_num(product[ours][rows], nan=FILL)
    has_echo = arrays["SLV/zFactorCorrected"][at] != FILL
    expected["SLV/zFactorCorrected"][at] = np.where(has_echo, product["ze"][rows], FILL)
    expected["SLV/zFactorCorrectedESurface"][at] = expected["SLV/zFactorCorrected"][*at, product["bin_surface"][rows]]
    assert np.array_equal(np.nonzero(arrays.pop("SLV/flagKustream")), at)
    assert np.array_equal(np.nonzero(arrays["SLV/kustreamPiaBest"] != FILL), at)
    np.testing.assert_equal({name: values for name, values in arrays.items() if "/kustream" not in name}, expected)
    assert "no longer a NASA" in header and "DOI=;" in header and "ProcessingSystem=kustream;" in header


def test_noise_is_not_exported_as_reflectivity(real, brisbane):
    product, arrays, _ = real
    at = product["scan"], product["ray"]
    ours, official = arrays["SLV/zFactorCorrected"][at], contents(brisbane)[1]["SLV/zFactorCorrected"][at]
    assert np.nanmin(product["ze"]) < 0 and ours[ours != FILL].min() > official[official != FILL].min() - 0.5
    assert (ours[(official > 20) & (product["zm"] > 20)] != FILL).mean() > 0.99


def test_the_near_surface_bin_is_named_and_holds_the_near_surface_z(real):
    product, arrays, _ = real
    bins, near = arrays["SLV/kustreamBinNearSurface"], arrays["SLV/zFactorCorrectedNearSurface"]
    scan, ray = np.nonzero(bins > 0)
    assert len(scan) == np.isfinite(product["ze_near_surface"]).sum() > 300
    np.testing.assert_array_equal(arrays["SLV/zFactorCorrected"][scan, ray, bins[scan, ray] - 1], near[scan, ray])


def test_the_flags_and_intervals_stand_beside_the_official_fields(real):
    product, arrays, path = real
    at = product["scan"], product["ray"]
    for name, variable in (
        ("QualityFlag", "quality_flag"),
        ("PhaseNearSurface", "phase_near_surface"),
        ("PiaBeamFilling", "pia_beam_filling"),
        ("RainRateSurfaceHigh", "rain_rate_surface_high"),
    ):
        np.testing.assert_array_equal(arrays[f"SLV/kustream{name}"][at], product[variable])
    with netCDF4.Dataset(path) as file:
        flag = file["NS/SLV/kustreamQualityFlag"]
        assert flag[...].count() == len(product) and len(flag.flag_masks) == len(flag.flag_meanings.split()) == 6


@pytest.mark.parametrize("constraint", ["best", "matched"])
def test_below_a_lost_beam_only_an_estimate_is_exported_and_never_noise(constraint, library, tmp_path):
    zm, pia = columns.column(54)
    cube = {"SLV/zFactorFinal": np.zeros((3, 3, 176), np.float32)}
    header, arrays = contents(columns.write_columns(tmp_path / "columns.h5", zm, pia))
    granule = write_hdf5(tmp_path / "lost.h5", header, arrays | cube)
    product = kustream.correct(granule, library, constraint=constraint)
    with pytest.warns(kustream.KustreamWarning, match="the granule has no SLV/piaFinal"):
        exported = contents(kustream.export(product, granule, tmp_path / "out.h5"))[1]
    below = exported["SLV/zFactorFinal"][1, 1, product["bin_near_surface"][4] + 1 :]
    assert (
        exported["SLV/kustreamQualityFlag"][1, 1] & Quality.BEAM_LOST and len(below) > columns.SURFACE - columns.CLEAN
    )
    assert below == pytest.approx(product["ze_near_surface"][4] if constraint == "best" else FILL, abs=0.01)


@pytest.mark.parametrize("version", [1, 2])
def test_a_product_of_an_older_format(brisbane, brisbane_library, version, tmp_path):
    new = kustream.correct(brisbane, brisbane_library, constraint="matched")
    later = {"beam_filling", "echo_threshold_dbz", *(["constraint"] if version == 1 else [])}
    old = kustream.Product(
        {name: new[name] for name in fields_of(version)}, {k: v for k, v in new.attributes.items() if k not in later}
    )
    with pytest.warns(kustream.KustreamWarning, match="keeps its official values; correct the granule again"):
        arrays = contents(kustream.export(old, brisbane, tmp_path))[1]
    at = new["scan"], new["ray"]
    np.testing.assert_array_equal(arrays["SLV/piaFinal"][at], new["pia"])
    if version == 2:
        np.testing.assert_array_equal(arrays["SLV/kustreamBinNearSurface"][at].clip(0) - 1, new["bin_near_surface"])


def test_every_dataset_has_the_attributes_that_gpmmatch_reads(real):
    with h5py.File(real[2]) as file:
        for dataset in file["NS/SLV"].values():
            assert len(dataset.attrs["DimensionNames"].decode().split(",")) == dataset.ndim
            assert dataset.attrs["_FillValue"].dtype == dataset.dtype


@pytest.mark.parametrize("form", ["dual", "netcdf", "flat", "packed"])
def test_other_layouts(granule, library, form, tmp_path):
    header, arrays = contents(granule)
    path = tmp_path / "g.h5"
    if form == "packed":
        path.write_bytes(gzip.compress(granule.read_bytes()))
    else:
        write_hdf5(path, *as_dual_frequency(header, arrays)) if form == "dual" else write_netcdf(
            path, header, arrays, flat=form == "flat"
        )
    product = kustream.correct(path, library)
    with pytest.warns(kustream.KustreamWarning, match="the granule has no SLV/"):
        exported = kustream.export(product, path, tmp_path / "out.nc")
    with netCDF4.Dataset(exported) as file:
        pia = file["FS_SLV_piaFinal" if form == "flat" else "FS/SLV/piaFinal"][...]
    followed = np.where(product["match_flag"] > 0, product["pia_best"], product["pia"])
    if form == "dual":
        np.testing.assert_array_equal(pia[..., 1], arrays["SLV/piaFinal"][::-1] + 1)
    np.testing.assert_array_equal(pia.reshape(60, 49, -1)[product["scan"], product["ray"], 0], followed)
    assert kustream.correct(exported, library).attributes["synthetic"]


def test_no_original_is_overwritten(product, granule, granules, tmp_path):
    own, other = (shutil.copy(path, tmp_path) for path in granules[:2])
    (tmp_path / "link.h5").symlink_to(own)
    for out in (own, other, tmp_path, tmp_path / "link.h5", product.write(tmp_path)):
        with pytest.raises(kustream.ConfigError, match="never overwritten"):
            kustream.export(product, own, out)
    assert (tmp_path / granule.name).read_bytes() == granule.read_bytes()


def test_another_granule_is_refused_even_under_the_same_name(product, granule, granules, tmp_path):
    with edited(granule, tmp_path / granule.name) as swath:
        swath["PRE/zFactorMeasured"][product["scan"][0]] += 1
    for other, why in ((granules[1], "other times"), (tmp_path / granule.name, "measurements differ")):
        with pytest.raises(kustream.ConfigError, match=why):
            kustream.export(product, other, tmp_path / "out.h5")
    assert not (tmp_path / "out.h5").exists()


def test_an_export_gives_no_standards_even_without_its_header(product, granule, tmp_path):
    exported = kustream.export(product, granule, tmp_path / "out.h5")
    for _ in range(2):
        with pytest.raises(kustream.LibraryError, match="an export of kustream"):
            kustream.build_library(exported, tmp_path / "library")
        with h5py.File(exported, "r+") as file:
            file.attrs.clear()
