import gzip
import shutil

import h5py
import netCDF4
import numpy as np
import pytest

import kustream
from testbed.granules import as_dual_frequency, contents, edited, write_hdf5, write_netcdf

REPLACED = {"piaFinal": "pia", "zFactorCorrected": "ze", "zFactorCorrectedNearSurface": "ze_near_surface"}
REPLACED["precipRateNearSurface"] = "rain_rate_near_surface"


@pytest.mark.parametrize(("constraint", "matched_only"), [("matched", False), ("best", True)])
def test_only_our_rays_of_four_fields_change(brisbane, brisbane_library, constraint, matched_only, tmp_path):
    product = kustream.correct(brisbane, brisbane_library, constraint=constraint)
    exported = kustream.export(product, brisbane, tmp_path / "out.HDF5", matched_only=matched_only)
    (_, expected), (header, arrays) = contents(brisbane), contents(exported)
    rows = product["match_flag"] >= matched_only
    at, values = (
        (product["scan"][rows], product["ray"][rows]),
        dict(product, pia=product["pia_best" if matched_only else "pia"]),
    )
    for official, ours in REPLACED.items():
        expected[f"SLV/{official}"][at] = np.nan_to_num(values[ours][rows], nan=-9999.9)
    assert np.array_equal(np.nonzero(arrays.pop("SLV/flagKustream")), at)
    np.testing.assert_equal(arrays, expected)
    assert "no longer a NASA" in header and "DOI=;" in header and "ProcessingSystem=kustream;" in header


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
    if form == "dual":
        np.testing.assert_array_equal(pia[..., 1], arrays["SLV/piaFinal"][::-1] + 1)
    np.testing.assert_array_equal(pia.reshape(60, 49, -1)[product["scan"], product["ray"], 0], product["pia"])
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
